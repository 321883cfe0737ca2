"""What a watch keeps under its data folder."""
