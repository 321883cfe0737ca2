"""Turns the messages of an input topic into incidents. Nothing here touches Kafka."""
