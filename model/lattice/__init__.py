"""Clark & Dixon's models for counts by area and period."""
