"""`distgini.prioritize`: the whole job, on paths or on objects in memory."""

import shutil
import tempfile
from typing import Any

from distgini.api import objects
from distgini.api.run import Run
from distgini.commands import prioritize as command
from distgini.options.ranking import QueueOptions


def prioritize(model: Any = None, inputs: Any = None, *, out: Any = None, **options: Any) -> Run:
    """Rank a pool by how likely the model is to be wrong on each row, as `distgini prioritize` does.

    A model object is left as it was. It runs in this process, and moves to Ray if the pool is large enough to
    gain, or if `workers`, `gpus_per_worker` or `address` ask for that. No settings file is read.

    Args:
        model: a path, a PyTorch module, a Keras model, a Transformers pipeline or (model, tokenizer) pair,
            an object with `predict_proba`, or a function from a batch to probabilities.
        inputs: paths, an array or a tensor, a data frame, a list of texts or images, or a PyTorch or Hugging
            Face `Dataset`. The ids are a data frame's index, or else the rows' numbers.
        out: the folder for the results and labels. Pass the same one again for the next round. Default: a
            temporary folder, which is kept only if it gets labels.
        options: any option of the command, with a list for one that may repeat, such as `budget=200` or
            `method=["deepgini", "consensus"]`. Those that name rows, labels or models also take objects.

    Raises:
        InputError: for a wrong object, file or option.
        RunError: if the run failed. The same call resumes it.
    """
    folder = tempfile.mkdtemp(prefix="distgini-run-") if out is None else out
    if "text_column" not in options and _are_pairs(inputs):
        options["text_column"] = ["text", "text_pair"]
    try:
        with objects.as_paths(options | {"model": model, "inputs": inputs, "out": folder}) as paths:
            finished, _ = command.run(QueueOptions.from_values(paths))
    except BaseException:
        if out is None:
            shutil.rmtree(folder, ignore_errors=True)
        raise
    return Run(finished, is_temporary=out is None)


def _are_pairs(inputs: Any) -> bool:
    first = inputs[0] if isinstance(inputs, list) and inputs else None
    return isinstance(first, tuple) and len(first) == 2 and all(isinstance(text, str) for text in first)
