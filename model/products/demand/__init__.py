"""Demand: how many incidents the region or each beat will have in each period, with a range."""
