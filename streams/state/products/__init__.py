"""What the stream publishes for each target and hour. Each product has a file here, and a row in table.py."""
