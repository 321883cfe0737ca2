"""The one form that every fitted model takes, and its file."""
