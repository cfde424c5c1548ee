"""Hugging Face Transformers, from a folder or the Hub. `file` checks a model without loading it."""
