"""`Run`: one folder of results, with its typed summary and manifest.

The summary holds a run's results, and the manifest what is needed to open its rows again. A *night* is one
run of `distgini nightly`. A *workspace* is the folder that holds the nights, each in runs/TIME, and the
labels and shards that they share. Every folder of results has a `LEDGER`, which lists what was written there.
"""

import re
from functools import cached_property
from pathlib import Path
from typing import Any, BinaryIO, Self, cast

import pyarrow as pa
import pyarrow.parquet as pq

from distgini.core.errors import InputError, parsing
from distgini.older_releases import summaries
from distgini.runs.manifest import Manifest
from distgini.runs.summary import Estimate, Summary
from distgini.storage.folder import FORMAT_VERSION, LEDGER, SUMMARY, Folder, json_bytes
from distgini.storage.location import Location
from distgini.storage.shards import Cache
from distgini.tasks import catalogue
from distgini.tasks.base import ANNOTATIONS, Task

MANIFEST = "manifest.json"
LATEST = "latest.json"  # in a workspace, where it names the latest night
QUEUE_CSV, QUEUE_PARQUET = "queue.csv", "queue.parquet"
LABELLED = ".distgini-labelled.parquet"  # the rows that have left the rankings
COPIED_INPUTS = ".distgini-inputs"  # the folder of the rows and labels that were passed as objects
_NIGHT_NAME = re.compile(r"\d{4}-\d\d-\d\dT\d\d-\d\d-\d\d\.\d{3}Z")


def ranking_name(method: str) -> str:
    return f"rankings/{method}.parquet"


def home_folder(run_folder: Location) -> Location:
    """Return the folder that keeps a run's labels and shards: a night's workspace, or else the run's own."""
    workspace = run_folder.parent.parent
    is_night = run_folder.parent.name == "runs" and _NIGHT_NAME.fullmatch(run_folder.name)
    return workspace if is_night and (workspace / LEDGER).exists() else run_folder


def night_folders(workspace: Location) -> list[Location]:
    """Return the folders of a workspace's nights, finished or not, the oldest first."""
    nights = workspace / "runs"
    return [nights / name for name in nights.children() if _NIGHT_NAME.fullmatch(name)]


class Run(dict[str, Any]):
    """A run of `prioritize` or a night of `nightly`. As a `dict`, it is the content of summary.json."""

    def __init__(self, folder: Folder, summary: dict[str, Any], manifest: Manifest) -> None:
        super().__init__({"format_version": FORMAT_VERSION} | summary)
        self.folder = folder
        self.manifest = manifest

    @classmethod
    def read(cls, location: Location) -> Self | None:
        """Return the finished run in exactly this folder, or None if there is none."""
        folder = Folder(location, "prioritize")
        summary = folder.read(SUMMARY)
        if summary is None:
            return None
        manifest = folder.read(MANIFEST)
        if manifest is None:
            return None
        folder.cache = Cache(home_folder(location) / "shards")
        return cls(folder, summary, Manifest.from_json(manifest))

    @classmethod
    def latest_in(cls, location: Location) -> Self | None:
        """Return the run in a folder or the latest night of a workspace, or None if there is none."""
        if not (location / LEDGER).exists():
            return None
        command, _ = Folder.written(location)
        if command != "nightly":
            return cls.read(location)
        pointer = Folder(location, "nightly").read(LATEST)
        return cls.read(location / pointer["run"]) if pointer else None

    @classmethod
    def all_in(cls, location: Location) -> list[Self]:
        """Return the finished runs of a run folder or a workspace, the oldest first."""
        if not (location / LEDGER).exists():
            return []
        return [run for run in map(cls.read, [location, *night_folders(location)]) if run]

    @classmethod
    def newest_in(cls, location: Location) -> Self | None:
        """Like `latest_in`, but go by the nights that are left if the latest or its pointer was deleted."""
        return cls.latest_in(location) or next(reversed(cls.all_in(location)), None)

    @classmethod
    def open(cls, location: Location) -> Self:
        """Like `latest_in`, but refuse a folder that holds no finished run."""
        run = cls.latest_in(location) or cls.read(location)
        if run is None:
            raise InputError(
                f"{location}: is not a finished run of `distgini prioritize` or `distgini nightly`."
            )
        return run

    def publish(self, stage: Path) -> None:
        """Write the manifest and the summary, and move them into the folder with the staged files."""
        (stage / MANIFEST).write_bytes(json_bytes(self.manifest.to_json()))
        self.folder.publish(stage, dict(self))

    @property
    def summary(self) -> Summary:
        return cast(Summary, self)

    @property
    def location(self) -> Location:
        return self.folder.location

    @property
    def home(self) -> Location:
        """The folder that keeps its labels and shards. See `home_folder`."""
        return home_folder(self.location)

    @property
    def is_night(self) -> bool:
        return self.home != self.location

    @property
    def timestamp(self) -> float:
        """When the run was made, in seconds since 1970."""
        # Here and below, `summaries` works out what the runs of older releases did not record.
        return self.manifest.timestamp or summaries.timestamp(self)

    @property
    def records_facts(self) -> bool:
        """Whether it records row digests and its random sample, which the first two releases did not."""
        return self.manifest.timestamp is not None

    @cached_property
    def task(self) -> Task:
        return catalogue.from_summary(self, self._open_annotations)

    def _open_annotations(self) -> BinaryIO | None:
        file = self.location / ANNOTATIONS
        return file.open() if file.file() else None

    @property
    def known_classes(self) -> set[str]:
        """The names of its classes, and of those that earlier runs in its folder had."""
        return {*self.summary["classes"], *self.manifest.known_classes}

    @property
    def first_method(self) -> str:
        """The method that made the queue."""
        return next(iter(self.summary["methods"]))

    @property
    def seed(self) -> int:
        return int(self.summary["settings"]["seed"])

    @property
    def random_share(self) -> float:
        """The share of the queue that is drawn at random, to estimate the accuracy."""
        return float(self.summary["settings"]["random_share"])

    @property
    def margin(self) -> float | None:
        """The ± to which --margin asked it to estimate the accuracy, or None.

        Only the method `adaptive` has one. With `disagreement`, --margin is about comparing two models.
        """
        return self.summary["settings"].get("margin") if self.first_method == "adaptive" else None

    @property
    def thin_distance(self) -> float | None:
        """How near two rows must be for --thin to take them as duplicates, or None without --thin."""
        settings = self.summary["settings"]
        return settings["thin_distance"] if settings["thin"] else None

    @property
    def engine(self) -> str | None:
        """What ran its model, if it had one."""
        return self.summary.get("engine", summaries.engine(self))

    @property
    def model_digest(self) -> str | None:
        return (self.summary.get("model") or {}).get("digest")

    @property
    def estimate(self) -> Estimate | None:
        """The accuracy as it was estimated then."""
        return self.summary.get("estimate") or summaries.estimate(self)

    def night_before(self) -> "Run | None":
        """Return the latest finished night before this one that its workspace still keeps."""
        if not self.is_night:
            return None
        earlier_folders = [folder for folder in night_folders(self.home) if folder.name < self.location.name]
        for folder in reversed(earlier_folders):
            if night := Run.read(folder):
                return night
        return None

    def read_table(self, name: str, columns: list[str] | None = None) -> pa.Table:
        """Read one of the run's Parquet files."""
        file = self.location / name
        with parsing(file, "Parquet"), file.open() as stream:
            # If Arrow's threads still hold a Python file when the interpreter ends, they abort the process
            # (apache/arrow#34314). A short command such as `check` would then lose its exit status.
            return pq.ParquetFile(stream, pre_buffer=False).read(columns, use_threads=False)

    def read_ranking(self, method: str, columns: list[str] | None = None) -> pa.Table:
        return self.read_table(ranking_name(method), columns)

    def read_queue(self) -> pa.Table:
        return self.read_table(QUEUE_PARQUET)

    def read_labelled(self) -> pa.Table | None:
        """Read the rows that were labelled when the run was made, if there were any."""
        return self.read_table(LABELLED) if (self.location / LABELLED).file() else None
