"""The limits on what a reader takes, and how formats are measured against them."""
