"""A nightly workspace: `runs/<time>/`, one shard cache for all of them, and `latest.json`."""

import re
from datetime import UTC, datetime
from typing import Any

from distgini.core.errors import InputError
from distgini.storage.folder import FORMAT_VERSION, LEDGER, SUMMARY, Folder, json_bytes
from distgini.storage.location import Location

LATEST = "latest.json"
MANIFEST = "manifest.json"
_RUN_NAME = re.compile(r"\d{4}-\d\d-\d\dT\d\d-\d\d-\d\d\.\d{3}Z")


class Workspace(Folder):
    def __init__(self, location: Location) -> None:
        super().__init__(location, "nightly")

    def _run(self, name: str) -> Folder:
        run = Folder(self.location / name, "prioritize")
        run.cache, run.check_held = self.cache, self.check_held
        return run

    def planned(self) -> list[str]:
        """`latest.json` is ours once the workspace is; before that it would be somebody else's."""
        return [LATEST] if self.read(LEDGER) is None else []

    def latest(self) -> Folder | None:
        pointer = self.read(LATEST)
        run = self._run(pointer["run"]) if pointer else None
        return run if run and run.read(SUMMARY) else None

    def new_run(self) -> Folder:
        return self._run(f"runs/{datetime.now(UTC).strftime('%Y-%m-%dT%H-%M-%S.%f')[:-3]}Z")

    def point_at(self, run: Folder) -> None:
        (self.location / LATEST).write(json_bytes({"run": f"runs/{run.location.name}"}))

    def prune(self, keep: int) -> None:
        """Remove failed runs, all but the last `keep` complete ones, and shards that none of those uses."""
        runs = [
            self._run(f"runs/{name}")
            for name in (self.location / "runs").children()
            if _RUN_NAME.fullmatch(name)
        ]
        self.check_held()
        latest = self.latest()
        runs.sort(key=lambda run: latest is not None and run.location == latest.location)
        kept = [run for run in runs if run.read(SUMMARY)][-keep:]
        for run in runs:
            if run not in kept:
                run.remove()
        kept += [latest] if latest else []  # whatever a listing has missed
        self.cache.keep_only({name for run in kept for name in (run.read(MANIFEST) or {}).get("shards", [])})


def finished_run(location: Location) -> Folder:
    """The run in a folder, or the latest in a workspace."""
    run = Workspace(location).latest() if (location / LATEST).exists() else Folder(location, "prioritize")
    if run is None or run.read(SUMMARY) is None or run.read(MANIFEST) is None:
        raise InputError(f"{location}: is not a finished run of `distgini prioritize` or `distgini nightly`.")
    return run


def manifest(shards: set[str], **others: Any) -> bytes:
    """What a run depends on outside its own files."""
    return json_bytes({"format_version": FORMAT_VERSION, **others, "shards": sorted(shards)})
