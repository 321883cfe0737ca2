"""The worker's read-only HTTP routes, and its page."""
