"""A nightly workspace: `runs/<time>/`, one shard cache for all of them, and `latest.json`.

Each run of `distgini nightly` is a *night*, with a folder in runs/. The *shards* are cached blocks of the
model's outputs, which later nights reuse. `latest.json` names the last finished night.
"""

from datetime import UTC, datetime

from distgini.runs.run import LATEST, Run, night_folders
from distgini.storage.folder import LEDGER, Folder, json_bytes
from distgini.storage.location import Location

_STARTED = ".distgini-night-started"  # is there from the start of a night until it has finished


class Workspace(Folder):
    def __init__(self, location: Location) -> None:
        super().__init__(location, "nightly")

    def planned(self) -> list[str]:
        """Return the files to claim. Before the first night, a `latest.json` would be somebody else's."""
        # The `LEDGER` lists what distgini has written to a folder, so a new workspace has none.
        return [LATEST] if self.read(LEDGER) is None else []

    def new_night(self) -> Folder:
        """Return a folder that is named after the present time, and shares the workspace's cache and lock."""
        name = datetime.now(UTC).strftime("%Y-%m-%dT%H-%M-%S.%f")[:-3]
        night = Folder(self.location / f"runs/{name}Z", "prioritize")
        night.cache = self.cache
        night.check_held = self.check_held
        return night

    def note_start(self) -> None:
        """Record that a night has begun, so that a gate does not pass on the one before if it fails."""
        if (self.location / LATEST).exists() and (self.location / LEDGER).exists():
            (self.location / _STARTED).write(datetime.now(UTC).isoformat(timespec="seconds").encode())

    def unfinished_night(self) -> str | None:
        """Return when the last night began, if it has failed or is still running."""
        file = self.location / _STARTED
        return file.read().decode(errors="replace") if file.file() else None

    def point_at(self, run: Run) -> None:
        """Make a finished night the latest."""
        (self.location / LATEST).write(json_bytes({"run": f"runs/{run.location.name}"}))
        (self.location / _STARTED).delete()

    def prune(self, latest: Run, keep: int) -> None:
        """Remove failed nights, all but the last `keep` finished ones, and shards that none of those uses."""
        self.check_held()
        others = [folder for folder in night_folders(self.location) if folder != latest.location]
        finished = [run for run in map(Run.read, others) if run]
        kept = [*finished, latest][-keep:]
        kept_folders = [run.location for run in kept]
        for folder in others:
            if folder not in kept_folders:
                Folder(folder, "prioritize").remove()
        self.cache.keep_only({name for run in kept for name in run.manifest.shards})
