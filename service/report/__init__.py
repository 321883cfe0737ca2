"""Draws the diagnostics as one HTML file."""
