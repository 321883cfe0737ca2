"""The published point-process models. Each is fitted in continuous space and time, and compiled to the engine."""
