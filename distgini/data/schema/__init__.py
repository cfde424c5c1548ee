"""Decides what each column of a file is: the data, the id, the label, or nothing that distgini uses."""
