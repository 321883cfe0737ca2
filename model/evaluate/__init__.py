"""Judges forecasts against what then happened."""
