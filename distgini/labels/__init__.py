"""Labels. `LabelStore` is the only reader and merger of collected labels."""
