"""Fits models to past incidents, and compiles them."""
