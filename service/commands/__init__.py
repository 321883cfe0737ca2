"""The commands, grouped by what they need. catalogue.py lists them, with the line that describes each."""
