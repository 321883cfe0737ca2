"""Gives cells the names by which people know them."""
