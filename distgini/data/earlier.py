"""The name that each input file had in a folder's last run, so that an id never passes to another row."""

from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from distgini.core import console
from distgini.core.errors import InputError, reading
from distgini.data.dataset import SUFFIXES, Dataset
from distgini.data.discover import discover
from distgini.data.label_files import LabelFile
from distgini.storage.folder import SUMMARY, Folder
from distgini.storage.location import File, Location
from distgini.storage.shards import digest
from distgini.storage.workspace import MANIFEST

NAME = ".distgini-files.parquet"
_SAMPLED_BYTES = 1 << 16


def _sample(file: File) -> str:
    return digest(file.read(_SAMPLED_BYTES))


def write(stage: Path, pool: Dataset) -> None:
    """A file whose rows are known by their place alone is noted with a hash of its start."""
    by_place = {source.name for source in pool.sources if "id" not in source.sides}
    columns = {
        "address": [one.address for one in pool.found],
        "name": [one.name for one in pool.found],
        "sample": pa.array(
            [_sample(one.file) if one.name in by_place else None for one in pool.found], pa.string()
        ),
    }
    pq.write_table(pa.table(columns), stage / NAME)


class Earlier:
    def __init__(self, run: Folder | None) -> None:
        self.names: dict[str, str] = {}  # by address
        self._samples: dict[str, tuple[str, str]] = {}  # by name, with the address
        if run and (file := run.location / NAME).file():
            with reading(file, "Parquet"), file.open() as stream:
                addresses, names, samples = pq.ParquetFile(stream).read().to_pydict().values()
            self.names = dict(zip(addresses, names, strict=True))
            self._samples = {
                name: (address, sample)
                for address, name, sample in zip(addresses, names, samples, strict=True)
                if sample
            }
        elif run and (summary := run.read(SUMMARY)) and (manifest := run.read(MANIFEST)):
            # Format 1 at first kept only the paths.
            outputs = summary["settings"].get("probabilities")
            with suppress(InputError):
                found = discover(outputs or manifest["inputs"], SUFFIXES["outputs" if outputs else "inputs"])
                self.names = {one.address: one.name for one in found}
                self._samples = {
                    one.name: (one.address, _sample(one.file)) for one in found if not one.is_image
                }

    def check_labels(self, pool: Dataset, collected: Sequence[LabelFile]) -> None:
        """Refuse labels whose ids now mean the rows of another file."""
        for one in pool.found:
            address, sample = self._samples.get(one.name, (one.address, ""))
            if address == one.address or sample == _sample(one.file):
                continue
            if any(
                own.ids is not None and pc.any(pc.starts_with(own.ids, f"{one.name}#")).as_py()
                for own in collected
            ):
                old = Location.parse(address.rpartition("::")[0])
                message = (
                    f"The labels for {one.name}#… were made for {old}, but those ids now mean {one.file}, "
                    "which differs."
                )
                if pool.content != "outputs":
                    raise InputError(
                        f"{message} Rename the new file or, if it holds the same rows, choose another --out."
                    )
                console.warn(f"{message} They are taken to be the same rows in the same order.")
