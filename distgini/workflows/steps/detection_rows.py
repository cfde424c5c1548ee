"""Finding the rows of a job of detection, and the row of each image that its other files name.

An image without a box is absent from most files of predictions, and is still a row. So the rows are the
images of --inputs, else those of the truth, and only failing both those that have a predicted box.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
import pyarrow as pa

from distgini.core import console
from distgini.core.console import pluralize
from distgini.core.errors import InputError
from distgini.data.boxes import survey
from distgini.data.boxes.annotations import Annotations
from distgini.data.boxes.image_names import ImageNames, find_images
from distgini.data.boxes.saved_boxes import SavedBoxes
from distgini.data.dataset import Dataset
from distgini.data.row_files import TextArray
from distgini.data.schema.file_schema import ColumnChoices, FileSchema
from distgini.data.source import Source
from distgini.labels.box_files import BoxFile, MatchedBoxFile


@dataclass(frozen=True)
class _SavedRows:
    """Saved predictions as the data of a pool that has no images."""

    shape: tuple[int, ...]
    read: Callable[[int, int], np.ndarray]
    dtype: np.dtype = np.dtype(object)  # noqa: RUF009


def pool_of_names(
    paths: Sequence[str],
    saved: SavedBoxes,
    images: ImageNames,
    choices: ColumnChoices,
    read: Callable[[int, int], np.ndarray],
) -> Dataset:
    """Return a pool whose rows are known only by their images' names. `read` gives their ragged outputs."""
    ids = TextArray(tuple(images.names.to_pylist()))
    data = _SavedRows((len(images),), read)
    source = Source(saved.first_file, "", "", data, FileSchema("outputs", ()), {"id": ids})
    return Dataset(paths, content="outputs", choices=choices, opened=[source])


def _concatenated(all_images: Sequence[ImageNames]) -> ImageNames:
    names = pa.concat_arrays([images.names for images in all_images])
    ids = [pa.nulls(len(one), pa.string()) if one.coco_ids is None else one.coco_ids for one in all_images]
    has_ids = any(images.coco_ids is not None for images in all_images)
    are_only_ids = all(images.are_only_ids for images in all_images)
    return ImageNames(names, pa.concat_arrays(ids) if has_ids else None, are_only_ids)


def _only(images: ImageNames, indexes: np.ndarray) -> ImageNames:
    ids = None if images.coco_ids is None else images.coco_ids.take(indexes)
    return ImageNames(images.names.take(indexes), ids, images.are_only_ids)


def images_without_inputs(saved: SavedBoxes, truth: Sequence[BoxFile]) -> ImageNames:
    """Return the rows that the truth lists, or else the predictions."""
    # A table of labels may be of some rows only, and a table of boxes lacks the images that have none.
    is_complete = all(
        file.boxes.sizes is not None or (file.table and not file.table.is_export) for file in truth
    )
    if not truth:
        images = saved.images
    else:
        images = _concatenated([file.boxes.images for file in truth])
        if not len(images):
            raise InputError(f"{truth[0].boxes.name}: lists no image, so it is no truth.")
        _, firsts = np.unique(images.names.dictionary_encode().indices.to_numpy(), return_index=True)
        images = _only(images, firsts)
        if is_complete:
            return images
        found, _ = find_images(saved.images, images, saved.name)
        images = _concatenated([images, _only(saved.images, np.flatnonzero(found < 0))])
    if not len(images):
        raise InputError(f"{saved.name}: has no box, so there are no rows. Pass the images as --inputs.")
    if not saved.lists_all_images:
        console.warn(
            f"{saved.name}: does not list the images without any box, so those are unknown, and are no rows. "
            "The model may have missed all that they show. Pass the images as --inputs."
        )
    return images


def _with_coco_ids(pool_images: ImageNames, files: Sequence[MatchedBoxFile]) -> ImageNames:
    """Return the pool's images with the ids that these files give them, and then the files' other images."""
    ids = np.full(len(pool_images), None, object)
    others = []
    for file in files:
        images, is_in_pool = file.boxes.images, file.rows >= 0
        if images.coco_ids is not None:
            ids[file.rows[is_in_pool]] = images.coco_ids.to_numpy(zero_copy_only=False)[is_in_pool]
        others.append(_only(images, np.flatnonzero(~is_in_pool)))
    has_ids = any(file.boxes.images.coco_ids is not None for file in files)
    own = ImageNames(pool_images.names, pa.array(ids, pa.string())) if has_ids else pool_images
    return _concatenated([own, *others])


def _describe_first(saved: SavedBoxes, is_wanted: np.ndarray) -> str:
    """Name the file and the row of the first box of any of these images."""
    if any(is_wanted[block.images].any() for block in saved.blocks()):
        return survey.describe_first(saved.blocks(), lambda block: is_wanted[block.images])[0]
    return f"{saved.name}: {saved.images[int(is_wanted.argmax())]!r}"


def _unknown_image_error(
    saved: SavedBoxes, is_unknown: np.ndarray, pool_images: ImageNames, origin: str
) -> InputError:
    advice = "Add the missing ones there, or remove their boxes."
    if is_unknown.all() and saved.images.are_only_ids:
        advice = "If the predictions go by COCO's ids, pass the file that lists those as --truth or --labels."
    return InputError(
        f"{_describe_first(saved, is_unknown)} names an image that is not in {origin}, whose images look "
        f"like {pool_images[0]!r}. Unknown images: {int(is_unknown.sum()):,} of {len(is_unknown):,}. {advice}"
    )


def _find_predicted_images(
    saved: SavedBoxes,
    pool_images: ImageNames,
    truth: Sequence[MatchedBoxFile],
    labels: Sequence[MatchedBoxFile],
) -> tuple[np.ndarray, str]:
    """Like `find_images`. An index past the pool is that of an image which only the true boxes have."""
    found, how = find_images(saved.images, _with_coco_ids(pool_images, truth), saved.name)
    for file in labels:
        if (found < 0).any() and file.boxes.images.coco_ids is not None:
            by_labels = find_images(saved.images, _with_coco_ids(pool_images, [file]), saved.name)
            found, how = by_labels if (by_labels[0] >= 0).all() else (found, how)
    return found, how


def rows_of_predictions(
    saved: SavedBoxes,
    pool_images: ImageNames,
    truth: Sequence[MatchedBoxFile],
    labels: Sequence[MatchedBoxFile],
    origin: str,
    has_inputs: bool,
    is_later_night: bool,
) -> tuple[np.ndarray, str]:
    """Return the row, or −1, of each image of the predictions, and how they were matched.

    `origin` is where the pool's images are from. An image that neither they nor the truth have is refused,
    unless --inputs is plainly a selection, or the image may have been deleted since an earlier night.
    """
    found, how = _find_predicted_images(saved, pool_images, truth, labels)
    rows = np.where(found < len(pool_images), found, -1)
    if len(rows) and (rows < 0).all():
        raise _unknown_image_error(saved, rows < 0, pool_images, origin)
    # So many unknown images cannot all be misspelt names of the rows that have no boxes.
    outnumber_empty_rows = np.sum(found < 0) > len(pool_images) - np.sum(rows >= 0)
    is_selection = outnumber_empty_rows and all(file.boxes.omits_empty_images for file in truth)
    if (found < 0).any() and not (has_inputs and (is_selection or is_later_night)):
        raise _unknown_image_error(saved, found < 0, pool_images, origin)
    if (rows < 0).any():
        console.warn(
            f"{_describe_first(saved, rows < 0)} names an image that is not in {origin}. The boxes of "
            f"{pluralize(int(np.sum(rows < 0)), 'such image')} are left out."
        )
    return rows, how


def unlisted_rows(truth: Sequence[MatchedBoxFile], pool_images: ImageNames) -> np.ndarray:
    """Return the rows that the truth leaves out since they have no boxes. Refuse one that lacks others."""
    name = truth[0].boxes.name
    is_listed = np.zeros(len(pool_images), bool)
    for file in truth:
        is_listed[file.rows[file.rows >= 0]] = True
    unlisted = np.flatnonzero(~is_listed)
    if not len(unlisted):
        return unlisted
    example = pool_images[unlisted[0]]
    lack = f"has {int(is_listed.sum()):,} of the pool's {len(is_listed):,} images, and not {example!r}"
    if not is_listed.any() and len(truth[0].rows):
        raise InputError(f"{name}: {lack}. Its own images look like {truth[0].boxes.images[0]!r}.")
    if not all(file.boxes.omits_empty_images for file in truth):
        raise InputError(f"{name}: {lack}. A truth lists every image. To use some, pass it as --labels.")
    tell = console.warn if 4 * len(unlisted) > len(is_listed) else console.say
    tell(
        f"{name}: {lack}. The others are taken to show nothing. If they are unlabelled, pass it as --labels."
    )
    return unlisted


def stated_sizes(n_rows: int, files: Sequence[tuple[Annotations, np.ndarray]]) -> np.ndarray:
    """Return the (n, 2) sizes that files state, or NaN. Each file comes with its images' rows."""
    sizes = np.full((n_rows, 2), np.nan, np.float32)
    for boxes, rows in reversed(files):
        if boxes.sizes is not None:
            is_used = (rows >= 0) & np.isfinite(boxes.sizes).all(axis=1)
            sizes[rows[is_used]] = boxes.sizes[is_used]
    return sizes
