"""From a model and a pool to `Columns`: decoding, batching, running the model, and reusing its shards."""
