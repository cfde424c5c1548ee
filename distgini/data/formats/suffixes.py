"""The endings of the names of the files that distgini reads."""

TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".tab", ".xlsx", ".xlsm")
RECORD_SUFFIXES = (".json", ".jsonl", ".ndjson")
ARRAY_SUFFIXES = (
    ".npy", ".npz", ".mat", ".h5", ".hdf5", ".hdf", ".parquet", ".pq", ".arrow", ".feather", ".idx", ".pt",
    ".safetensors",
)  # fmt: skip
IMAGE_SUFFIXES = (
    ".png", ".jpg", ".jpeg", ".jpe", ".jfif", ".bmp", ".gif", ".tif", ".tiff", ".webp", ".avif", ".heic",
    ".ppm", ".pgm",
)  # fmt: skip
ARCHIVE_SUFFIXES = (".zip", ".tar", ".tar.gz", ".tgz")
