"""The recursive state that turns a compiled model and incidents into forecasts."""
