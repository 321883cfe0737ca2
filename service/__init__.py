"""The command line, settings, file readers, refit job and HTTP. Internal: the public surface is those."""
