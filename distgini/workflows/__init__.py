"""One module per command, with a `run(settings)`, and the steps that the commands share."""
