"""Messages, topics, intake, the Faust processor and recovery. Internal: the public surface is the topics."""
