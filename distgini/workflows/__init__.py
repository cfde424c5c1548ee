"""What each command does, step by step. The command line and the Python interface both call these."""
