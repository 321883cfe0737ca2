"""Turns the text of a column into numbers, times and places."""
