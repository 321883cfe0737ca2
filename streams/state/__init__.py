"""What the region log does to a region. Nothing here touches Kafka or a clock."""
