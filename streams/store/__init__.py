"""What nearcast keeps in Kafka: models, checkpoints, positions and history."""
