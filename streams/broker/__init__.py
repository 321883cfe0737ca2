"""Blocking access to Kafka: connecting, reading, writing, and the topics that nearcast needs."""
