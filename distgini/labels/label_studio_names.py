"""Which row a task of Label Studio is about, also if `distgini export` did not make the task.

Such a task names its image only by an address, and its text only by the text itself.
"""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Iterable, Sequence
from typing import Any
from urllib.parse import parse_qs, unquote, urlsplit

from distgini.data.formats.suffixes import IMAGE_SUFFIXES
from distgini.data.row_digests import DIGEST_COLUMN
from distgini.labels.label_studio import ID_FIELD

# Label Studio puts an upload into its project's folder, with eight random digits before its name.
_UPLOAD = re.compile(r"^.*/upload/(\d+/)?([0-9a-f]{8}-)?")
_NO_CONTENT = {ID_FIELD, DIGEST_COLUMN, "id", "annotator", "annotation_id", "created_at", "updated_at"}


def path_in(address: str) -> str:
    """Return the path of the file that a task's address serves, or the name under which it was uploaded."""
    parts = urlsplit(address)
    if parts.path.endswith("/local-files/"):
        return parse_qs(parts.query).get("d", [address])[0]
    if parts.scheme not in ("http", "https") and not address.startswith("/data/"):
        return address.partition("://")[2] or address  # a bucket's key or a plain path, which is not quoted
    path = unquote(parts.path)
    return (_UPLOAD.sub("", path) if "/data/upload/" in path else path).lstrip("/")


def _texts_in(data: dict[str, Any]) -> list[str]:
    return [value for key, value in data.items() if isinstance(value, str) and key not in _NO_CONTENT]


def text_of(data: dict[str, Any]) -> str | None:
    """Return a task's field `text`, or else its longest field."""
    text = data.get("text")
    return text if isinstance(text, str) else max(_texts_in(data), key=len, default=None)


def id_of(data: dict[str, Any], is_flat: bool, text: str | None) -> str | None:
    """Return what names a task's row. In a flat record of JSON-MIN, `id` is Label Studio's own number."""
    if ID_FIELD in data:
        return str(data[ID_FIELD])
    if text is not None:
        return text if is_flat or data.get("id") is None else str(data["id"])
    if isinstance(data.get("image"), str):
        return path_in(data["image"])
    return next(
        (path for path in map(path_in, _texts_in(data)) if path.lower().endswith(IMAGE_SUFFIXES)), None
    )


def _parts(path: str) -> list[str]:
    """Split a path, and spell its file's name as an upload does: with _ for a space, and without symbols."""
    *folders, name = unicodedata.normalize("NFC", path).replace("\\", "/").split("/")
    return [*folders, re.sub(r"[^-\w.]", "", name.strip().replace(" ", "_"))]


def ids_of_images(paths: Sequence[str], pool_ids: Iterable[str]) -> list[str]:
    """Return for each path the id of the pool that it ends with, or that ends with it.

    A path stays as it is if no id fits, or if several fit equally well.
    """
    wanted = {_parts(path)[-1] for path in paths}
    by_name = defaultdict(list)
    for pool_id in pool_ids:
        parts = _parts(pool_id)
        if parts[-1] in wanted:
            by_name[parts[-1]].append((pool_id, parts))

    def id_of_image(path: str) -> str:
        parts = _parts(path)
        fitting = defaultdict(list)
        for pool_id, id_parts in by_name[parts[-1]]:
            n_shared = min(len(parts), len(id_parts))
            if parts[-n_shared:] == id_parts[-n_shared:]:
                fitting[n_shared, f"/{path}".endswith(f"/{pool_id}")].append(pool_id)
        best = fitting[max(fitting)] if fitting else []
        return best[0] if len(best) == 1 else path

    return list(map(id_of_image, paths))
