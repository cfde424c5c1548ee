"""The methods, each a function from `MethodInput` to `Scores`, and their `catalogue`."""
