"""The paper's data sets, architectures, attacks and retraining protocol."""
