"""What a run's rows and labels say: results, slices, drift, a new model's changes, history and the gate."""
