"""The work of the commands that run for long: serving, refitting and replaying."""
