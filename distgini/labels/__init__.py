"""Labels and the random sample. `LabelStore` is the only reader and merger of collected labels."""
