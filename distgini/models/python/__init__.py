"""Models that are Python objects: held by the caller, defined in a file, or pickled."""
