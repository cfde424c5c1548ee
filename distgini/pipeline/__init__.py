"""The stages of a run: inference makes `Columns`, scoring ranks them, and publishing writes the results."""
