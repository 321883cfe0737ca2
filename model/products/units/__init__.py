"""The kinds of ground that a list can name: cells, zones, streets, hexagons and beats."""
