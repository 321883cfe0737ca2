"""Decides which column holds which part of an incident."""
