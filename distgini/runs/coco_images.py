"""The number and size that a COCO file gave each image of a run, which an export to COCO keeps."""

from collections.abc import Mapping
from pathlib import Path
from typing import NamedTuple

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from distgini.runs.run import Run

_NAME = ".distgini-coco-images.parquet"
_SCHEMA = pa.schema(
    [("id", pa.string()), ("image_id", pa.int64()), ("width", pa.int64()), ("height", pa.int64())]
)


class CocoImage(NamedTuple):
    image_id: int | None = None
    width: int | None = None
    height: int | None = None


def write(stage: Path, images: Mapping[str, CocoImage]) -> None:
    """Write what is known of the rows with these ids into `stage`, the folder of unfinished results."""
    if images:
        pq.write_table(
            pa.table([list(images), *zip(*images.values(), strict=True)], schema=_SCHEMA), stage / _NAME
        )


def read(run: Run, ids: pa.Array) -> dict[str, CocoImage]:
    """Return what the run has stored of the rows with these ids."""
    if not (run.location / _NAME).file():
        return {}
    table = run.read_table(_NAME)
    lines = table.filter(pc.is_in(table["id"], ids)).to_pylist()
    return {line.pop("id"): CocoImage(**line) for line in lines}
