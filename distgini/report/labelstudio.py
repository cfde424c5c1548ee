"""The queue as Label Studio tasks, with the labelling configuration that they match."""

import json
import os
import shlex
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote

import pyarrow as pa

from distgini.core.errors import InputError
from distgini.data.row_digests import DIGEST_COLUMN
from distgini.labels.label_studio import CHOICE_FIELD, ID_FIELD
from distgini.report.labelstudio_controls import Shown, configuration, predicted_results
from distgini.storage.location import Location
from distgini.tasks.base import Task

_TASKS_PER_FILE = 100_000  # one import takes at most 250,000 tasks or 200 MB
_CONFIGURATION = "labelling-config.xml"


class Project:
    """The files of a Label Studio project. It serves local images only from below its document root."""

    def __init__(self, out: Location, document_root: str | None) -> None:
        self._out = out
        self._root = Location.parse(document_root) if document_root else out.parent
        if not out.scheme and not Path(out.path).is_relative_to(self._root.path):
            raise InputError(
                f"--out {out} must lie below --document-root {self._root}, "
                "since Label Studio serves no other files. Change one, or leave out --document-root."
            )

    def _address(self, image: str) -> str:
        file = self._out / image
        if file.scheme:
            return str(file)
        return f"/data/local-files/?d={quote(os.path.relpath(file.path, self._root.path))}"

    def write(
        self,
        folder: Path,
        queue: pa.Table,
        kind: str,
        shown: Sequence[Shown],
        task: Task,
        method: str,
    ) -> None:
        """Write the configuration and the tasks. `kind` is "image" or "text"."""
        (folder / _CONFIGURATION).write_bytes(configuration(kind, task))
        predicted = predicted_results(queue, task, shown)
        tasks = []
        for position, (entry, row) in enumerate(zip(queue.to_pylist(), shown, strict=True), 1):
            names = {"from_name": CHOICE_FIELD, "to_name": kind}
            results = [names | result for result in predicted[position - 1]]
            # Label Studio may count a Windows line break as one character, which would shift the spans.
            text = row.content.replace("\r", " ") if task.has_regions else row.content
            # Label Studio's uncertainty sampling serves the lowest score first, so the score rises with rank.
            prediction = {
                "model_version": f"distgini-{method}",
                "score": position / len(queue),
                "result": results,
            }
            data = {
                kind: self._address(row.content) if kind == "image" else text,
                ID_FIELD: entry["id"],
                "rank": entry["rank"],
            }
            if DIGEST_COLUMN in entry:
                data[DIGEST_COLUMN] = entry[DIGEST_COLUMN]
            tasks.append({"data": data, "predictions": [prediction]})
        for number, start in enumerate(range(0, len(tasks), _TASKS_PER_FILE), 1):
            name = "tasks.json" if number == 1 else f"tasks-{number}.json"
            (folder / name).write_text(json.dumps(tasks[start : start + _TASKS_PER_FILE], indent=1))

    def advice(self, kind: str) -> str:
        """Return the steps with which the user imports these files."""
        out = self._out
        start = (
            "LABEL_STUDIO_LOCAL_FILES_SERVING_ENABLED=true "
            f"LABEL_STUDIO_LOCAL_FILES_DOCUMENT_ROOT={shlex.quote(self._root.path)} label-studio"
        )
        has_local_images = kind == "image" and not out.scheme
        steps = [f"Start Label Studio with: {start}" if has_local_images else "Start Label Studio."]
        steps.append(f"Create a project with {out / _CONFIGURATION} as its labelling interface.")
        if kind == "image":
            steps.append(f"Add a source storage on {(out / 'images').uri}. Save it, but do not sync it.")
        steps.append(f"Import {out / 'tasks.json'}, label, export as JSON, and pass that file as --labels.")
        return "\n".join(f"{number}. {step}" for number, step in enumerate(steps, 1))
