"""What a file's name tells: the endings of the files that distgini reads, and which files are hidden."""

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


def is_hidden(path_parts: list[str]) -> bool:
    """Return whether a file, or a folder above it, is hidden or was added by macOS's archiver."""
    return any(part.startswith(".") or part == "__MACOSX" for part in path_parts)


def without_image_suffix(name: str) -> str:
    return name.rpartition(".")[0] if name.lower().endswith(IMAGE_SUFFIXES) else name
