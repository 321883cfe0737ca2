"""Clusters: what is new in the last two weeks, how rare that is, and what became of it."""
