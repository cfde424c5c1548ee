"""Hugging Face Transformers, from a folder or the Hub. Only `file` runs in the driver."""
