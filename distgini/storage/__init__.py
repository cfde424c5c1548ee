"""Storage: local and remote paths, checksummed Arrow shards, and output folders."""
