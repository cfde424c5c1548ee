"""One module per command, with its `Options` and its `run`, and what the commands share."""
