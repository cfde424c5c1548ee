"""The queue as Label Studio tasks, with the labelling configuration that they match."""

import json
import os
import shlex
from collections.abc import Sequence
from pathlib import Path
from urllib.parse import quote
from xml.etree import ElementTree

import pyarrow as pa

from distgini.core.errors import InputError
from distgini.data.row_digests import DIGEST_COLUMN
from distgini.labels.label_studio import CHOICE_FIELD, ID_FIELD
from distgini.storage.location import Location
from distgini.tasks.base import Task
from distgini.tasks.multi_label import MultiLabel

_TASKS_PER_FILE = 100_000  # one import takes at most 250,000 tasks or 200 MB
_MAX_INLINE_CLASSES = 30
_CONFIGURATION = "labelling-config.xml"


def _choice_attributes(title: str) -> dict[str, str]:
    """Return what Label Studio needs to show a class, and to store exactly its name.

    It takes a $ anywhere in a `value` for the start of a variable. Such a name is therefore shown with a
    look-alike, and the real one is the `alias`, which Label Studio stores in place of the value.
    """
    if "$" not in title:
        return {"value": title}
    return {"value": title.replace("$", "\N{FULLWIDTH DOLLAR SIGN}"), "alias": title}


def _predicted_classes(queue: pa.Table, task: Task) -> list[list[str]]:
    """Return the names of the classes that are predicted for each row."""
    predictions = task.predictions_in(queue)
    if isinstance(task, MultiLabel):
        titles = task.classes.titles
        return [[titles[index] for index in task.classes_in(key)] for key in predictions.key.tolist()]
    return [[name] for name in task.describe_predictions(predictions)]


def _configuration(kind: str, task: Task) -> bytes:
    """Return the XML of Label Studio's labelling interface for images or text."""
    titles = task.classes.titles
    view = ElementTree.Element("View")
    is_long = len(titles) > _MAX_INLINE_CLASSES
    if kind == "image":
        ElementTree.SubElement(view, "Image", name=kind, value="$image", maxWidth="384px", zoom="true")
    else:
        ElementTree.SubElement(view, "Text", name=kind, value="$text")
    # A long list is a menu that can be searched.
    layout = {"layout": "select"} if is_long else {"showInline": "true"}
    how_many = "single" if task.has_one_class_a_row else "multiple"
    if not task.has_one_class_a_row:
        ElementTree.SubElement(view, "Header", value="Choose every class that applies, or none.", size="5")
    choices = ElementTree.SubElement(view, "Choices", layout, name=CHOICE_FIELD, toName=kind, choice=how_many)
    for title in titles:
        ElementTree.SubElement(choices, "Choice", _choice_attributes(title))
    ElementTree.indent(view)
    return bytes(ElementTree.tostring(view, "utf-8") + b"\n")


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
        cells: Sequence[str],
        task: Task,
        method: str,
    ) -> None:
        """Write the configuration and the tasks. `cells` are the paths of the images, or the texts."""
        (folder / _CONFIGURATION).write_bytes(_configuration(kind, task))
        predicted = _predicted_classes(queue, task)
        tasks = []
        for position, (entry, cell) in enumerate(zip(queue.to_pylist(), cells, strict=True), 1):
            choice = {"from_name": CHOICE_FIELD, "to_name": kind, "type": "choices"}
            names = predicted[position - 1]
            results = [choice | {"value": {"choices": names}}] if names else []
            # Label Studio's uncertainty sampling serves the lowest score first, so the score rises with rank.
            prediction = {
                "model_version": f"distgini-{method}",
                "score": position / len(queue),
                "result": results,
            }
            data = {
                kind: self._address(cell) if kind == "image" else cell,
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
