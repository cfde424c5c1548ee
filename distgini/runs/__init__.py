"""Stored runs and workspaces. `Run` is the only reader and writer of a summary and a manifest."""
