"""`distgini.Run`: a finished run as data frames, to which labels can be added."""

import atexit
import html
import os
import shutil
import sys
import threading
from contextlib import ExitStack
from functools import cached_property
from typing import Any

import pandas as pd
import pyarrow as pa

from distgini.api import tables
from distgini.core import console
from distgini.core.errors import InputError
from distgini.data.row_digests import DIGEST_COLUMN
from distgini.options.stored_run import LabelOptions
from distgini.report import wording
from distgini.runs.run import Run as StoredRun
from distgini.storage.folder import JOURNAL
from distgini.storage.location import Location
from distgini.workflows.add_labels import add_labels, estimate_now
from distgini.workflows.export_results import read_results
from distgini.workflows.label import serving
from distgini.workflows.training_set import read_training_set

_ROWS_SHOWN = 10
_METHOD_COLUMNS = ["apfd", "apfd_normalized", "found_in_first_tenth", "coverage", "saturated_at", "seconds"]


def _delete_unless_labelled(folder: str, process_id: int) -> None:
    """Delete a temporary run unless it has a file of labels. A forked process leaves that to its parent."""
    if os.getpid() == process_id and not os.path.exists(os.path.join(folder, JOURNAL)):
        shutil.rmtree(folder, ignore_errors=True)


class LabellingPage:
    """The labelling page, served at `url` until `stop` is called or Python ends."""

    def __init__(self, options: LabelOptions) -> None:
        self._cleanup = ExitStack()
        page = self._cleanup.enter_context(serving(options))
        self._server, self.url = page.listener, page.url
        # A script waits for Ctrl-C at its end, so that the page outlives it.
        self._thread = threading.Thread(target=self._server.run, daemon=hasattr(sys, "ps1"))
        self._thread.start()

    def stop(self) -> None:
        if self._thread.is_alive():
            from distgini.labelling import server

            server.stop(self._server)
            self._thread.join()
        self._cleanup.close()

    def __enter__(self) -> "LabellingPage":
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def __repr__(self) -> str:
        return self.url

    def _repr_html_(self) -> str:
        return f'<a href="{html.escape(self.url)}" target="_blank">Open the labelling page</a>'


class Run(dict[str, Any]):
    """A finished run, from `distgini.prioritize` or `distgini.open_run`. As a `dict`, it is summary.json."""

    def __init__(self, stored: StoredRun, is_temporary: bool = False) -> None:
        super().__init__(stored)
        self._stored = stored
        self._page: LabellingPage | None = None
        if is_temporary:
            atexit.register(_delete_unless_labelled, self.path, os.getpid())

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy or a pickle is a plain dict, since a run may hold a live server.
        return dict, (dict(self),)

    @property
    def path(self) -> str:
        """The folder that keeps its labels. Pass it as `out` for the next round."""
        return self._stored.home.uri

    def _current(self) -> StoredRun:
        """Return the stored run, unless a later one has taken its place in the folder."""
        latest = StoredRun.read(self._stored.location)
        if latest is None or latest.timestamp != self._stored.timestamp:
            raise InputError(
                f"{self._stored.location}: no longer holds this run. Use the later one, or open_run."
            )
        return self._stored

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """The unlabelled rows, best first: `rank`, `id`, `row`, `score`, `predicted` and `confidence`."""
        return self._current().read_ranking(self._stored.first_method).to_pandas()

    @cached_property
    def queue(self) -> pd.DataFrame:
        """The rows to label next, with the columns of `ranking`."""
        return self._current().read_queue().to_pandas().drop(columns=DIGEST_COLUMN, errors="ignore")

    @property
    def results(self) -> pd.DataFrame:
        """The rows that have a label by now.

        It has `id`, `predicted`, `confidence`, `label`, `correct`, the text or path, and the metadata.
        """
        return read_results(self._current()).to_pandas()

    def training_set(self) -> pd.DataFrame:
        """Return the labelled rows that a model may be trained on, with the columns of `results` and `row`.

        It leaves out the random draws, which can then test the new model. Pass it as `trained_on` when you
        rank with that model.
        """
        return read_training_set(self._current()).to_pandas()

    @property
    def methods(self) -> pd.DataFrame:
        """One row for each method. Its APFD is known where the rows' true classes were."""
        rows = [{"method": name} | figures for name, figures in self["methods"].items()]
        return pd.DataFrame(rows, columns=["method", *_METHOD_COLUMNS])

    @property
    def estimate(self) -> dict[str, Any] | None:
        """The accuracy with its 95% interval from all labels so far, or None until random rows have some."""
        figures = estimate_now(self._current())
        if figures["estimate"] is None:
            console.say(
                f"{figures['estimate_withheld']} They are in a queue made with random_share=0.3 or margin=3."
            )
        estimate: dict[str, Any] | None = figures["estimate"]
        return estimate

    def add_labels(self, labels: Any, classes: Any = None) -> None:
        """Store labels in the run's folder, all or none. `estimate` and the next run there use them.

        Args:
            labels: a dict or a series from ids to classes, or a data frame with `id` and `label`. A class
                is a name or a number, and None takes a label back.
            classes: if given, the class of each id in `labels`, which then is a list of ids.
        """
        if classes is None:
            table = tables.labels_by_id("labels", labels)
        elif len(labels) == len(classes):
            table = pa.table({"id": tables.ids_as_text(labels), "label": tables.label_text(classes)})
        else:
            raise InputError(f"There are {len(labels):,} ids, but {len(classes):,} classes.")
        add_labels(self._current(), table)

    def label(self, **options: Any) -> LabellingPage:
        """Serve the labelling page, and return at once. The options are those of `distgini label`."""
        if self._page:
            self._page.stop()
        values = options | {"run": self._current().location.uri}
        self._page = LabellingPage(LabelOptions.from_values(values))
        return self._page

    def _sentences(self) -> list[str]:
        summary = self._stored.summary
        counts = f"{summary['rows'] - summary['rows_labelled']:,} rows ranked by {self._stored.first_method}"
        findings = wording.findings(summary, pa.Table.from_pandas(self.queue))
        return [
            f"{counts}, in {self.path}.",
            *findings,
            *(f"Warning: {text}" for text in summary["warnings"]),
        ]

    def _repr_html_(self) -> str:
        paragraphs = "".join(f"<p>{html.escape(sentence)}</p>" for sentence in self._sentences())
        first_rows = self.queue.head(_ROWS_SHOWN)
        task = self._stored.task
        predicted = task.describe_predictions(task.predictions_in(pa.Table.from_pandas(first_rows)))
        shown = first_rows[["rank", "id", "score", "confidence"]].assign(predicted=predicted)
        table = shown.to_html(index=False)
        return f"{paragraphs}<p>Label these first:</p>{table}"

    def _repr_pretty_(self, printer: Any, _is_cycle: bool) -> None:
        printer.text("\n".join(self._sentences()))


def open_run(path: str | os.PathLike[str]) -> Run:
    """Open a stored run: a folder of `prioritize`, one run of `nightly`, or the latest in its --out."""
    return Run(StoredRun.open(Location.parse(os.fspath(path))))
