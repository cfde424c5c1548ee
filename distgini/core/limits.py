"""Bounds on input, far above what users bring, so that a damaged file is refused before it fills memory."""

from distgini.core.errors import InputError

IMAGE_PIXELS = 100_000_000
ROW_BYTES = 1 << 29
UNPACKED_BYTES = 1 << 32  # of one thing that has to be held whole: a table, a row group, a pickle
HEADER_BYTES = 1 << 20
MODEL_CONFIG_BYTES = 1 << 26
ROWS = 1_000_000_000
ARCHIVE_MEMBERS = 5_000_000
CLASSES = 100_000
REGIONS = 10_000  # boxes in one image, or spans in one text
REGION_NUMBER = 1 << 24  # a coordinate or a class's number, up to which float32 holds every whole one
METADATA_COLUMNS = 100
METADATA_CELLS = 200_000_000  # columns × rows
METADATA_BYTES = 1 << 31  # of one file
SECTIONS = 1_000_000
COVERAGE_ITEMS = 1 << 33  # neurons × sections; one bit each


def check(subject: object, amount: int, limit: int, unit: str, advice: str = "") -> None:
    """Raise an `InputError` if `amount` exceeds `limit`."""
    if amount > limit:
        raise InputError(f"{subject}: {amount:,} {unit} is past the limit of {limit:,}. {advice}".strip())
