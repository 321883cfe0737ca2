"""What everything else is made of: incidents, times, the grid, areas and arrays."""
