"""Texts for a tagger of named entities, with their words, their tags or spans, and saved probabilities."""
