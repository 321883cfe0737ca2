"""Forecasts of more than an hour."""
