"""Makes up incidents, from a model or from a made-up city."""
