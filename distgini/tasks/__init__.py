"""What a prediction and a mistake are. `base.py` has the types, and each other file one kind of model."""
