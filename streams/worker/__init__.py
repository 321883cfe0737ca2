"""The running worker: intake, the Faust processor, and the watch that they are doing their work."""
