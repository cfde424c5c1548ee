"""Tables whose rows name files, such as a column of image paths."""

from collections.abc import Sequence

from distgini.core.errors import InputError
from distgini.data.arrays import Array, as_text, read_all
from distgini.data.chunks import RowFiles
from distgini.storage.location import File, Location

_PATHS_TRIED = 20


def _resolve(folder: Location, path: str) -> Location:
    path = path.replace("\\", "/")
    if "://" in path or path.startswith(("/", "~")):
        return Location.parse(path)
    return Location.parse(f"{folder.uri}/{path}") if not folder.scheme else folder / path


def _base_folder(table: File, paths: Sequence[str]) -> Location:
    """Return the folder from which the paths start: the table's, the working one, or one named like the
    table.
    """
    beside = table.location.parent
    candidates = [
        beside,
        Location.parse("."),
        beside / table.location.name.partition(".")[0],
        beside / "images",
    ]
    for folder in candidates:
        if any(_resolve(folder, path).file() for path in paths[:_PATHS_TRIED]):
            return folder
    raise InputError(
        f"{table}: lists files such as {paths[0]!r}, which are neither in its folder nor in the working "
        "directory. Correct the paths, or pass the images' folder as --inputs."
    )


def listed_files(table: File, column: Array) -> RowFiles:
    """Return the files that a column names. One that is missing becomes an unreadable row."""
    paths = as_text(read_all(column, table)).to_pylist()
    if url := next((path for path in paths if path.startswith(("http://", "https://"))), None):
        raise InputError(
            f"{table}: lists URLs such as {url!r}. Download them, and pass their folder as --inputs."
        )
    folder = _base_folder(table, paths)
    locations = (_resolve(folder, path) for path in paths)
    return RowFiles(tuple(location.file() or File(location, 0, "0") for location in locations))
