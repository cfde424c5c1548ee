"""What an actor does for `distgini attack`: attack some rows, and store those that fool the model."""

import json
import time
from dataclasses import dataclass
from functools import lru_cache
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.parquet as pq

from distgini.core.errors import InputError, RunError
from distgini.core.shapes import is_image
from distgini.data.chunks import Chunk
from distgini.inference import batching
from distgini.models.base import ModelSpec, as_float_rows
from distgini.storage.location import Location
from distgini.storage.shards import ArrowFile, digest, file_digest, fingerprint


@dataclass(frozen=True)
class AttackTask:
    """One attack on some rows of a chunk, which is a range of rows that a worker reads at a time."""

    attack: str
    chunk: Chunk
    places: np.ndarray  # the rows' indexes within the chunk
    labels: np.ndarray
    ids: pa.Array
    sources: pa.Array  # the ids of the original rows, which differ if these were made by an attack too

    def __str__(self) -> str:
        return f"{self.attack} on {self.chunk}"


@dataclass(frozen=True)
class AttackResult:
    record: ArrowFile  # the l2, linf and l0 of each success; as metadata, `seconds` and the file's hash
    name: str  # of the Parquet file, once it is published
    file: Location | None  # where it is now; None if no row succeeded
    was_inferred: bool  # computed now, and not found in the cache


@lru_cache(maxsize=1)
def _target(spec: ModelSpec, shape: tuple[int, ...], gives_logits: bool, bounds: tuple[float, ...]) -> Any:
    """Load the model for attacks. An actor keeps it from one task to the next."""
    from distgini.models.keras.model import load
    from distgini.study.attacks.target import AttackTarget

    return AttackTarget(load(spec), shape, gives_logits, bounds, spec.batch_size)


@dataclass(frozen=True)
class Attacker:
    """Runs an `AttackTask` when called, unless the cache has its result."""

    spec: ModelSpec
    input_shape: tuple[int | None, ...]
    gives_logits: bool
    epsilon: float | None
    steps: int
    bounds: tuple[float, ...]
    class_names: tuple[str, ...]
    out: Location
    cache: Location

    def _size(self, attack: str) -> tuple[float, ...]:
        """Return the settings that shape this attack, for its cache key and its rows' ids."""
        if not self.epsilon or attack not in ("fgsm", "bim"):
            return ()
        return (self.epsilon, self.steps) if attack == "bim" else (self.epsilon,)

    def _check_bounds(self, task: AttackTask, rows: np.ndarray) -> None:
        if not len(rows):
            raise RunError(f"{task.chunk}: can no longer be read. Run the command again.")
        divisor = 255 if rows.dtype == np.uint8 else 1
        low = rows.min() / divisor
        high = rows.max() / divisor
        slack = 1e-6 * np.ptp(self.bounds)
        if low < self.bounds[0] - slack or high > self.bounds[1] + slack:
            bounds = f"{self.bounds[0]:g},{self.bounds[1]:g}"
            raise InputError(
                f"{task.chunk}: values run from {low:g} to {high:g}, outside --bounds {bounds}. "
                "Pass the range of valid values as --bounds."
            )

    def _parquet(self, task: AttackTask, kept: np.ndarray, rows: np.ndarray) -> pa.Buffer:
        """Return a Parquet file of the adversarial `rows`, which were made from the task's rows `kept`."""
        variant = "-".join([task.attack, *(f"{value:g}" for value in self._size(task.attack))])
        tensors = pa.FixedShapeTensorArray.from_storage(
            pa.fixed_shape_tensor(pa.float32(), rows.shape[1:]),
            pa.FixedSizeListArray.from_arrays(rows.ravel(), rows[0].size),
        )
        row_column = "image" if is_image(rows.shape[1:]) else "x"
        columns = {
            "id": pc.binary_join_element_wise(task.ids.take(kept), variant, "@"),
            row_column: tensors,
            "label": task.labels[kept].astype(np.int64),
            "attack": pa.repeat(task.attack, len(kept)),
            "source_id": task.sources.take(kept),
        }
        # Class names, as Hugging Face stores them.
        names = {"info": {"features": {"label": {"names": self.class_names, "_type": "ClassLabel"}}}}
        table = pa.table(columns, metadata={"huggingface": json.dumps(names)} if self.class_names else None)
        sink = pa.BufferOutputStream()
        pq.write_table(table, sink, use_dictionary=False, write_statistics=False)
        return sink.getvalue()

    def _attack(
        self, task: AttackTask, rows: np.ndarray, readable: np.ndarray, record: ArrowFile
    ) -> Location | None:
        """Attack the rows and save the `record`. Return the file of the rows that fool the model, if any."""
        from distgini.study.attacks.dispatch import attack

        target = _target(self.spec, rows.shape[1:], self.gives_logits, self.bounds)
        start_time = time.perf_counter()
        attacked = attack(target, task.attack, rows, task.labels[readable], self.epsilon, self.steps)
        metadata: dict[str, Any] = {"seconds": time.perf_counter() - start_time, "digest": None}

        fooled = attacked["fool"]
        file = None
        if fooled.any():
            content = self._parquet(task, readable[fooled], attacked["rows"][fooled])
            file = self.cache / f"{record.name}.parquet"
            file.write(content)
            metadata["digest"] = digest(content)

        change = np.abs(attacked["rows"] - as_float_rows(rows)).reshape(len(rows), -1)[fooled]
        sizes = {
            "l2": np.linalg.norm(change, axis=1),
            "linf": change.max(axis=1),
            "l0": (change > 0).sum(axis=1),
        }
        record.save(sizes, metadata)
        return file

    def __call__(self, task: AttackTask) -> AttackResult:
        rows, readable = batching.load_rows(task.chunk, task.places, self.input_shape, self.spec.resize)
        self._check_bounds(task, rows)
        key = fingerprint(
            [task.attack, self._size(task.attack), self.bounds, self.gives_logits, self.spec.identity()],
            [task.ids.to_pylist(), task.sources.to_pylist(), task.labels.tolist(), self.class_names],
            [str(rows.dtype), digest(np.ascontiguousarray(rows))],
        )
        record = ArrowFile(self.cache / f"{key}.arrow")
        name = f"{task.attack}-{key[:16]}.parquet"
        metadata = record.metadata()
        if metadata:
            if metadata["digest"] is None:  # no row fooled the model
                return AttackResult(record, name, None, was_inferred=False)
            # An earlier run has published the file, or was stopped while it lay in the cache.
            for file in (self.out / name, self.cache / f"{key}.parquet"):
                if file.file() and file_digest(file) == metadata["digest"]:
                    return AttackResult(record, name, file, was_inferred=False)
        return AttackResult(record, name, self._attack(task, rows, readable, record), was_inferred=True)
