"""Which topics nearcast needs, their creation, and the check of their settings."""
