"""What people read: the report, the closing table, the queue, plots, and tasks for labelling tools."""
