"""Tables whose rows name files, such as a column of image paths."""

from collections.abc import Sequence

from distgini.core.cells import as_text
from distgini.core.errors import InputError
from distgini.data.arrays import Array, read_all
from distgini.data.chunks import RowFiles
from distgini.storage.location import File, Location

_PATHS_TRIED = 20


def _resolve(folder: Location, path: str) -> Location:
    """Return the location of a path in a table. A relative one starts from `folder`."""
    path = path.replace("\\", "/")
    if "://" in path or path.startswith(("/", "~")):
        return Location.parse(path)
    if folder.scheme:
        return folder / path
    return Location.parse(f"{folder.uri}/{path}")  # Parsing resolves any "..".


def _base_folder(table: File, paths: Sequence[str]) -> Location:
    """Return the folder from which the paths start: the first likely one in which one of them exists."""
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
    for path in paths:
        if path.startswith(("http://", "https://")):
            raise InputError(
                f"{table}: lists URLs such as {path!r}. Download them, and pass their folder as --inputs."
            )
    folder = _base_folder(table, paths)
    locations = (_resolve(folder, path) for path in paths)
    return RowFiles(tuple(location.file() or File(location, size=0, stamp="0") for location in locations))
