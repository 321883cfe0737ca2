"""Reads polygons and lines: boundaries, beats, covariates and streets."""
