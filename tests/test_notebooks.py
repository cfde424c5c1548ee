"""Both notebooks run from top to bottom, at a small size."""

from pathlib import Path

import nbclient
import nbformat
import numpy as np
import pandas as pd
import pytest
from support import ROOT, summary

from distgini.storage.location import Location
from distgini.study import datasets

pytestmark = pytest.mark.slow


def execute(name, settings):
    """`settings` is code that runs after the first cell. Returns the data of the cells' outputs."""
    notebook = nbformat.read(ROOT / "notebooks" / name, 4)
    next(cell for cell in notebook.cells if cell.cell_type == "code").source += f"\n{settings}"
    nbclient.execute(notebook, cwd=".", timeout=400)
    return [output.get("data", {}) for cell in notebook.cells for output in cell.get("outputs", [])]


def test_from_a_fitted_model_to_an_estimate():
    first_run, next_rows, labelled_run, slices, report = (
        shown["text/html"] for shown in execute("rank.ipynb", "") if "text/html" in shown
    )
    assert "1,597 rows ranked" in first_run and "200 labels" in labelled_run
    assert next_rows.count("<img") == 5 and "error_rate" in slices and "<iframe" in report
    assert summary("work/run")["methods"]["adaptive"]["estimate"]["labels_needed"] == 0


def test_reproducing_the_paper():
    Path("few").mkdir()
    splits = datasets.small_mnist(Location.parse("all"))
    for path, rows in ((splits.train[0], 600), (splits.test[0], 120)):
        np.savez(Path("few", Path(path).name), **{key: array[:rows] for key, array in np.load(path).items()})
    outputs = execute("reproduce.ipynb", "OPTIONS += ['--data', 'few', '--attack', 'fgsm', '--workers', '1']")
    assert sum("image/png" in shown for shown in outputs) == 2
    assert set(pd.read_csv("work/paper/retraining.csv").method) == {"deepgini", "random"}
    assert summary("work/paper")["runs"]["with-adversarial"]["methods"]["deepgini"]["apfd_normalized"] > 0.6
