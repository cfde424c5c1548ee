"""Classifiers behind one protocol (`base`), with a folder for each framework."""
