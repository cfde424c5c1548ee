"""The options that several commands share, or that Python takes too, with their checks."""
