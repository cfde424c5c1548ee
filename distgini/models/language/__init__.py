"""Language models as classifiers: their prompts, and the servers that run them."""
