"""Sends the alerts of the product `clusters` to a webhook."""
