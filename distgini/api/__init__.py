"""The public functions and classes. They check their arguments, and then run the same code as a job does."""
