"""Reads files as cities and analysts save them. `incident_file` and `boundary_file` are the entry points."""
