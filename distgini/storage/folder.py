"""An output folder, which one run claims and fills all at once, without touching the user's files.

A ledger names the files that distgini wrote. Nothing else is ever replaced or deleted, and a table that
somebody has edited since (say, by typing labels into the queue) is kept under another name.
"""

import json
import os
import platform
import re
import shutil
import tempfile
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib.metadata import distributions
from pathlib import Path
from typing import Any

from distgini.core import console
from distgini.core.errors import InputError, RunError, format_list, one_line, parsing
from distgini.core.version import __version__
from distgini.storage.location import Location
from distgini.storage.lock import locked
from distgini.storage.shards import Cache, file_digest

FORMAT_VERSION = 1
LEDGER = ".distgini.json"
SUMMARY = "summary.json"
JOURNAL = "labels/journal.jsonl"
# What distgini writes into a folder without naming it in the ledger.
UNLISTED = re.compile(
    r"shards/[0-9a-f]{32}\.(arrow|parquet)|latest\.json|[\w/.+-]+\.edited-[0-9a-f]{8}\.(csv|parquet)|"
    + r"answers/[0-9a-f]{32}/[0-9a-f]{32}\.(jsonl|outdated)|"
    + JOURNAL
)
_USERS_TABLES = re.compile(r".*\.csv|queue\.parquet|rankings/.*\.parquet")  # which people may add to
_STAGING = ".distgini-staging"


def json_bytes(value: Any) -> bytes:
    return json.dumps(value, indent=2, allow_nan=False).encode() + b"\n"


def versions() -> dict[str, str]:
    """Return the versions of distgini, Python and the installed libraries that shape results."""
    libraries = (
        "ray",
        "tensorflow",
        "keras",
        "tf-keras",
        "numpy",
        "pyarrow",
        "faiss-cpu",
        "faiss-gpu",
        "torch",
        "transformers",
        "onnxruntime",
        "onnxruntime-gpu",
    )
    installed = {
        name: distribution.version for name in libraries for distribution in distributions(name=name)
    }
    return {"distgini": __version__, "python": platform.python_version()} | installed


def provenance(settings: dict[str, Any], devices: list[dict[str, Any]]) -> dict[str, Any]:
    """Return the entries with which every command's summary begins."""
    return {
        "created": datetime.now(UTC).isoformat(timespec="seconds"),
        "settings": settings,
        "versions": versions(),
        "devices": devices,
    }


class Folder:
    """The output folder of the command `kind`, with its cache of computed arrays in shards/."""

    def __init__(self, location: Location, kind: str) -> None:
        self.location, self.kind = location, kind
        self.cache = Cache.of_folder(location)
        # Once the folder is claimed, this raises if another run has taken over its lock.
        self.check_held: Callable[[], None] = lambda: None

    def read(self, name: str) -> Any:
        """Return the content of one of distgini's JSON files, or None if it is not there."""
        file = self.location / name
        if file.file() is None:
            return None
        with parsing(file, "JSON"):
            content = json.loads(file.read())
            if content.get("format_version", FORMAT_VERSION) > FORMAT_VERSION:
                raise InputError(f"{file} was written by a newer distgini. Upgrade to open it.")
        return content

    @classmethod
    def written(cls, location: Location) -> tuple[str, list[str]]:
        """Return the command that made a folder, and the files in its ledger."""
        ledger = cls(location, "").read(LEDGER) or {"kind": "", "files": {}}
        return ledger["kind"], list(ledger["files"])

    def _read_ledger(self) -> dict[str, list[str]]:
        """Return each file that distgini wrote and, for tables, the hashes that it has unless edited."""
        ledger = self.read(LEDGER) or {"kind": self.kind, "files": {}}
        if ledger["kind"] != self.kind:
            raise InputError(
                f"{self.location} holds the output of `distgini {ledger['kind']}`. Choose another --out."
            )
        return dict(ledger["files"])

    def _write_ledger(self, files: dict[str, list[str]]) -> None:
        (self.location / LEDGER).write(
            json_bytes({"format_version": FORMAT_VERSION, "kind": self.kind, "files": files})
        )

    def _refuse_foreign(self, names: Iterable[str]) -> None:
        """Raise if any of these files exists but was not written by distgini."""
        ledger = self._read_ledger()
        foreign = [name for name in names if name not in ledger and (self.location / name).exists()]
        if foreign:
            raise InputError(
                f"{self.location} holds {format_list(foreign)}, which distgini did not write and will not "
                "replace. Move it, or choose another --out."
            )

    @contextmanager
    def claimed(self, planned: Iterable[str]) -> Iterator[None]:
        """Lock the folder for a run that will write the files `planned`."""
        if self.location.file() is not None:
            raise InputError(f"{self.location} is a file, but --out names a folder.")
        try:
            if self.read(LEDGER) is None:
                self._refuse_foreign(planned)
            with locked(self.location) as self.check_held:
                self._refuse_foreign(planned)
                self._write_ledger(self._read_ledger())
                yield
        except OSError as error:
            raise RunError(
                f"Cannot write to {self.location}: {one_line(error)}. Earlier results are untouched."
            ) from error

    @contextmanager
    def staging(self) -> Iterator[Path]:
        """Yield a temporary local folder in which to prepare files for `publish`."""
        stage = Path(tempfile.mkdtemp() if self.location.scheme else (self.location / _STAGING).path)
        shutil.rmtree(stage, ignore_errors=True)
        stage.mkdir(parents=True)
        try:
            yield stage
        finally:
            shutil.rmtree(stage, ignore_errors=True)

    def was_edited(self, name: str) -> bool:
        """Return whether a CSV file differs from every version of it that distgini wrote."""
        return file_digest(self.location / name) not in self._read_ledger().get(name, [])

    def _keep_if_edited(self, name: str, digests: list[str]) -> None:
        """Before a file is replaced, copy it to another name if the user has edited it."""
        file = self.location / name
        if not digests or file.file() is None:
            return
        current_digest = file_digest(file)
        if current_digest not in digests:
            stem, _, suffix = name.rpartition(".")
            copy = self.location / f"{stem}.edited-{current_digest[:8]}.{suffix}"
            copy.write(file.read())
            console.warn(f"{file} was edited since distgini wrote it. Your version is kept as {copy}.")

    def publish(
        self, stage: Path, summary: dict[str, Any], stored: Mapping[str, Location] = {}
    ) -> dict[str, Any]:
        """Replace the last run's files with the staged ones, and with any that workers have `stored` here.

        All that needs disk space happens before the first old file goes, and the summary is absent while
        files are swapped. So a folder that has a summary is whole.
        """
        summary = {"format_version": FORMAT_VERSION} | summary
        (stage / SUMMARY).write_bytes(json_bytes(summary))
        staged = {
            path.relative_to(stage).as_posix(): path for path in sorted(stage.rglob("*")) if path.is_file()
        }
        for path in staged.values():
            with path.open("rb") as stream:
                os.fsync(stream.fileno())
        self.check_held()
        self._refuse_foreign([*staged, *stored])
        old = self._read_ledger()
        new = {
            name: [file_digest(Location(str(path)))] if _USERS_TABLES.fullmatch(name) else []
            for name, path in staged.items()
        }
        new |= {name: [] for name in stored}
        for name, digests in old.items():
            self._keep_if_edited(name, digests)
        # Until the swap is over, the ledger owns the files of both runs.
        self._write_ledger({name: old.get(name, []) + new.get(name, []) for name in old | new})

        with console.uninterrupted():
            (self.location / SUMMARY).delete()
            for name in old.keys() - new.keys():
                (self.location / name).delete()
            for name, file in stored.items():
                file.move(self.location / name)
            for name in sorted(staged, key=lambda name: name == SUMMARY):
                (self.location / name).adopt(staged[name])
            self._write_ledger(new)
        return summary

    def remove(self) -> None:
        """Delete the files that distgini wrote, and the folder too if that empties it."""
        (self.location / SUMMARY).delete()
        for name, digests in self._read_ledger().items():
            self._keep_if_edited(name, digests)
            (self.location / name).delete()
        (self.location / _STAGING).delete_tree()
        (self.location / LEDGER).delete()
        for folder in (self.location / "rankings", self.location):
            if not any(folder.walk()):
                folder.delete_tree()
