"""Random samples of a pool, their record from run to run, and what they say about a model's accuracy."""
