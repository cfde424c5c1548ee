"""Converting the arrays, data sets and lists that a caller holds to Arrow tables, a batch at a time.

Throughout, `option` is the name of the argument that held the data, for error messages.
"""

import io
import math
import os
from collections.abc import Iterable, Iterator, Mapping, Sequence
from itertools import islice
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from distgini.core.cells import as_text
from distgini.core.errors import InputError, format_list, format_shape
from distgini.data.formats import sparse
from distgini.data.schema.names import OWN_ID, role
from distgini.ranking.array_arguments import as_array

_BATCH_ROWS = 256
_BATCH_BYTES = 1 << 26
_EXPECTED = "an array, a tensor, a data frame, a Dataset, or a list of texts, images or paths"


def has_index(value: Any) -> bool:
    return isinstance(value, pd.DataFrame | pd.Series)


def is_tensor(value: Any) -> bool:
    return hasattr(value, "detach") and hasattr(value, "shape")


def is_of_torch(value: Any) -> bool:
    """Return whether it is a tensor, a `Dataset` or a `DataLoader` of PyTorch."""
    has_such_base = any(base.__module__.startswith("torch.") for base in type(value).__mro__)
    return has_such_base or type(value).__name__ == "DataLoader"


def tensor_column(rows: np.ndarray) -> pa.Array:
    """Convert an (n, …) array to one column of n entries. Arrow needs the native byte order."""
    flat = pa.array(np.ascontiguousarray(rows, rows.dtype.newbyteorder("=")).reshape(-1))
    if rows.ndim == 1:
        return flat
    storage = pa.FixedSizeListArray.from_arrays(flat, math.prod(rows.shape[1:]))
    return pa.ExtensionArray.from_storage(pa.fixed_shape_tensor(flat.type, rows.shape[1:]), storage)


def _array_tables(option: str, array: Any, title: str) -> Iterator[pa.Table]:
    if not array.shape or 0 in array.shape[1:]:
        raise InputError(f"{option}: expected {_EXPECTED}, but got an array of {format_shape(array.shape)}.")
    row_bytes = 8 * math.prod(array.shape[1:])  # if the values are 64-bit
    step = max(_BATCH_BYTES // row_bytes, 1)
    for start in range(0, array.shape[0], step):
        rows = array[start : start + step]
        dense = rows.toarray() if hasattr(rows, "toarray") else as_array(rows)
        yield pa.table({title: tensor_column(dense)})


def _image_bytes(image: Any) -> bytes:
    """Encode a Pillow image without loss, in a format that has its mode."""
    content = io.BytesIO()
    if image.mode in ("1", "L", "LA", "P", "RGB", "RGBA", "I;16"):
        image.save(content, "PNG", compress_level=1, exif=b"")
    else:
        image.save(content, "TIFF")
    return content.getvalue()


def _item_column(option: str, title: str, items: Sequence[Any]) -> tuple[str, pa.Array]:
    """Return one field of several items as a column, with `title` or else one that says what it holds."""
    if all(isinstance(item, str) for item in items):
        return title or "text", pa.array(items, pa.large_string())
    if all(hasattr(item, "getpixel") for item in items):
        return title or "image", pa.array(map(_image_bytes, items), pa.large_binary())
    try:
        rows = np.stack([as_array(item) for item in items])
    except ValueError:
        raise InputError(
            f"{option}: its items differ in shape. Resize or pad them, or pass Pillow images. "
            "For a detector, pass task='detection'."
        ) from None
    if rows.dtype.kind not in "biuf":
        kinds = format_list(sorted({type(item).__name__ for item in items}))
        raise InputError(f"{option}: expected {_EXPECTED}, but its items are {kinds}.")
    return title or "x", tensor_column(rows)


def _item_fields(item: Any) -> Mapping[str, Any]:
    """Name the parts of an item: an input, a pair of texts, an (input, label) pair, or a mapping.

    The input gets the name "", for which `_item_column` later chooses a title by its content.
    """
    if isinstance(item, Mapping):
        return item
    if not isinstance(item, tuple) or all(isinstance(part, int | float) for part in item):
        return {"": item}
    if len(item) == 2 and all(isinstance(part, str) for part in item):
        return {"text": item[0], "text_pair": item[1]}
    has_label = len(item) > 1 and not isinstance(item[1], str) and as_array(item[1]).size == 1
    return {"": item[0], "label": as_array(item[1]).item()} if has_label else {"": item[0]}


def _item_tables(option: str, items: Iterable[Any]) -> Iterator[pa.Table]:
    fields = map(_item_fields, items)
    while batch := list(islice(fields, _BATCH_ROWS)):
        if any(item.keys() != batch[0].keys() for item in batch):
            raise InputError(f"{option}: its items do not all have the same parts.")
        yield pa.table(dict(_item_column(option, name, [item[name] for item in batch]) for name in batch[0]))


def _is_hugging_face_dataset(value: Any) -> bool:
    return type(value).__module__.startswith("datasets.") and hasattr(value, "features")


def _hugging_face_tables(option: str, dataset: Any) -> Iterator[pa.Table]:
    """Yield a data set's own Arrow tables, unless it streams or transforms its items."""
    is_plain = hasattr(dataset, "format") and dataset.format["type"] != "custom"
    if not is_plain:
        yield from _item_tables(option, items_of(option, dataset))
        return
    metadata = dataset.features.arrow_schema.metadata  # which has the names of its classes
    for table in dataset.with_format("arrow").iter(_BATCH_ROWS):
        yield table.replace_schema_metadata(metadata)


def _is_array_of_numbers(value: Any) -> bool:
    """Return whether it is an array, a sparse matrix or a tensor. A tensor's type has no `kind`."""
    dtype = getattr(value, "dtype", None)
    return hasattr(value, "shape") and getattr(dtype, "kind", "f") in "biuf"


def items_of(option: str, rows: Any) -> Iterable[Any]:
    """Return the items of a list, an iterable, a PyTorch `Dataset`, or the data set of a `DataLoader`."""
    kind = type(rows).__name__
    has_items = isinstance(rows, Iterable) or hasattr(rows, "__getitem__")
    if not has_items or isinstance(rows, Mapping | bytes | set):
        advice = " Choose one of its splits." if kind == "DatasetDict" else ""
        raise InputError(f"{option}: expected {_EXPECTED}, but got {kind}.{advice}")
    if kind == "DataLoader":
        rows = rows.dataset
    if isinstance(rows, Iterable):
        return rows
    return (rows[index] for index in range(len(rows)))


def is_sparse(value: Any) -> bool:
    return hasattr(value, "tocsr")


def row_tables(option: str, rows: Any, array_title: str = "x") -> Iterator[pa.Table]:
    """Yield rows that are no data frame as tables. Saved outputs and features are never left sparse."""
    if _is_hugging_face_dataset(rows):
        yield from _hugging_face_tables(option, rows)
    elif is_sparse(rows) and option in ("inputs", "train") and rows.ndim == 2:
        yield sparse.to_arrow(array_title, rows.tocsr())
    elif _is_array_of_numbers(rows):
        yield from _array_tables(option, rows.tocsr() if is_sparse(rows) else rows, array_title)
    else:
        yield from _item_tables(option, items_of(option, rows))


def with_ids(batches: Iterable[pa.Table]) -> Iterator[pa.Table]:
    """Number the rows, unless they have ids."""
    start = 0
    for table in batches:
        has_ids = any(role(title) == "id" for title in table.column_names)
        if not has_ids:
            table = table.append_column(OWN_ID, as_text(np.arange(start, start + len(table))))
        yield table
        start += len(table)


def path_table(paths: Sequence[Any]) -> pa.Table:
    """Return a table of files' absolute paths, whose ids are the paths as they were given."""
    return pa.table(
        {"path": [os.path.abspath(path) for path in paths], OWN_ID: [os.fspath(path) for path in paths]}
    )
