"""From `Columns` to rankings and the queue."""
