"""Finds the ways in which records are spoiled, and says in words what was done about each."""
