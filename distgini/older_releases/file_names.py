"""The files of a run of the first release, which recorded only the paths that it was given."""

from collections.abc import Mapping, Sequence
from typing import Any

from distgini.core.errors import InputError
from distgini.data.dataset import SUFFIXES
from distgini.data.discover import InputFile, discover


def files_at_its_paths(summary: Mapping[str, Any], model_inputs: Sequence[str]) -> list[InputFile]:
    """Return the files that the run's paths lead to now, or none if a path leads nowhere."""
    saved_outputs = summary["settings"].get("probabilities")
    try:
        if saved_outputs:
            return list(discover(saved_outputs, SUFFIXES["outputs"]))
        return list(discover(model_inputs, SUFFIXES["inputs"]))
    except InputError:
        return []
