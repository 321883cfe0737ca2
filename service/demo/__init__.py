"""The demo, and the embedded broker on which it runs."""
