"""The commands, grouped by what they need. Each imports its heavy parts only when it runs."""
