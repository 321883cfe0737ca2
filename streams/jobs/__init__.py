"""What commands do to the stored data: reading history, publishing areas, recovering, retiring and erasing."""
