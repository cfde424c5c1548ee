"""`distgini.Run`: a finished run as data frames, to which labels can be added."""

import atexit
import os
import shutil
from contextlib import suppress
from functools import cached_property
from numbers import Integral
from typing import Any, cast

import pandas as pd
import pyarrow as pa

from distgini.api import beside_pool, frames, region_labels, run_frames
from distgini.api.notebook import LabellingPage, Report, RowsFrame, serve_page, views
from distgini.core import console
from distgini.core.console import pluralize
from distgini.core.errors import InputError
from distgini.core.types import UNKNOWN
from distgini.data.row_digests import DIGEST_COLUMN
from distgini.options.stored_run import LabelOptions
from distgini.report import accuracy_wording, html, night_wording, region_wording, renewal, wording
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import Run as StoredRun
from distgini.runs.run_inputs import RunInputs
from distgini.runs.summary import Summary
from distgini.storage.folder import JOURNAL
from distgini.storage.location import Location
from distgini.workflows.add_labels import add_labels
from distgini.workflows.export_results import open_labelled, read_results
from distgini.workflows.labels_so_far import LabelsSoFar
from distgini.workflows.next_rows import open_inputs, read_content, read_next_rows
from distgini.workflows.training_set import read_training_set

_ROWS_SHOWN = 5
_SLICE_COLUMNS = [
    "column", "value", "rows", "labelled", "mistakes_found",
    "error_rate", "error_rate_interval", "basis", "weak",
]  # fmt: skip
_METHOD_COLUMNS = ["apfd", "apfd_normalized", "found_in_first_tenth", "coverage", "saturated_at", "seconds"]


def _delete_unless_labelled(folder: str, process_id: int) -> None:
    """Delete a temporary run unless it has a file of labels. A forked process leaves that to its parent."""
    if os.getpid() == process_id and not os.path.exists(os.path.join(folder, JOURNAL)):
        shutil.rmtree(folder, ignore_errors=True)


class Run(dict[str, Any]):
    """A finished run, from `distgini.prioritize` or `distgini.open_run`. As a `dict`, it is summary.json."""

    def __init__(self, stored: StoredRun, is_temporary: bool = False) -> None:
        super().__init__(stored)
        self._stored = stored
        if is_temporary:
            atexit.register(_delete_unless_labelled, self.path, os.getpid())

    def __reduce__(self) -> tuple[Any, ...]:
        # A copy or a pickle is a plain dict, since a run may hold open files and locks.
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
    def _opened_rows(self) -> RankedRows:
        return RankedRows(self._stored)

    @property
    def _rows(self) -> RankedRows:
        """Its rows, which are read once, unless a later run has taken its place."""
        self._current()
        return self._opened_rows

    @cached_property
    def _inputs(self) -> RunInputs | None:
        return open_inputs(self._rows)

    @cached_property
    def ranking(self) -> pd.DataFrame:
        """The rows that had no label when the run was made, best first.

        It has `rank`, `id`, `row`, `score`, `predicted`, `predicted_name` and `confidence`. `predicted` is
        the index of a row's one class, and for other tasks the same few words as `predicted_name`.
        """
        ranking = self._current().read_ranking(self._stored.first_method)
        return run_frames.with_predicted_names(ranking, self._stored.task)

    @cached_property
    def queue(self) -> pd.DataFrame:
        """The rows that the run chose to be labelled, with the columns of `ranking`. `next` moves on.

        For boxes and spans, `predicted` lists them as in `next`.
        """
        table, task = self._current().read_queue(), self._stored.task
        queue = run_frames.with_predicted_names(table, task).drop(columns=DIGEST_COLUMN, errors="ignore")
        return run_frames.with_predictions(queue, task, table["predicted"].to_numpy())

    def next(self, n: int = 10) -> pd.DataFrame:
        """Return the next `n` rows to label, or as many as are left. It does not run the model.

        They are those that the labelling page would hand out. The order learns from all labels so far, and
        some rows are random draws, which give the `estimate`. Until labels are added, the rows stay the same.

        Returns:
            A data frame with `id`, `row`, `predicted` (an index), `predicted_name`, `confidence` and
            `random`, and then each row's `text`, its `image` or its columns, and the metadata. Give it a
            column `label`, and pass it to `add_labels`. For a detector, `predicted` is a list such as
            `[{"class": "dog", "box": [left, top, right, bottom]}]`, in the pixels of `image`. For entities
            it is one such as `[{"class": "PER", "span": [start, end], "text": "Ann"}]`.
            A notebook draws both.
        """
        if not isinstance(n, Integral) or n < 0:
            raise InputError(f"n is {n!r}, but must be a whole number of rows, such as 10.")
        rows, task = read_next_rows(self._rows, self._inputs, int(n)), self._stored.task
        return run_frames.to_show(run_frames.with_predictions(rows, task, rows["predicted"].to_numpy()), task)

    @property
    def slices(self) -> pd.DataFrame:
        """The error rate of each predicted class and value of the metadata by all labels so far, worst first.

        Its columns are the keys of the summary's `slices`.
        """
        return pd.DataFrame(LabelsSoFar(self._rows).slices(), columns=_SLICE_COLUMNS)

    @property
    def class_errors(self) -> pd.DataFrame:
        """Each class's false and missed counts by all labels so far, with its precision and recall.

        Its columns are the keys of the summary's `class_errors`. A run with one class a row has none.
        """
        entries = LabelsSoFar(self._rows).errors["class_errors"]
        if entries is None:
            raise InputError("This run has one class a row, so `slices` has the errors of each class.")
        return pd.DataFrame(entries)

    @property
    def regions(self) -> dict[str, Any]:
        """The precision and recall of the boxes or spans by all labels so far, with their 95% intervals.

        It also counts each kind of error. Its keys are those of the summary's `regions`.
        """
        figures = LabelsSoFar(self._rows).errors["regions"]
        if figures is None:
            raise InputError("This run has no boxes or spans. `estimate` has its accuracy.")
        return dict(figures)

    @property
    def results(self) -> pd.DataFrame:
        """The rows that have a label by now.

        It has `id`, `predicted`, `confidence`, `label`, `correct`, the text or path, and the metadata.
        Boxes and spans are lists as in `next`, with a few words on them as `predicted_name` and `label_name`.
        """
        return run_frames.of_results(read_results(open_labelled(self._current())), self._stored.task)

    def training_set(self) -> pd.DataFrame:
        """Return the labelled rows that a model may be trained on, with the columns of `results` and `row`.

        It leaves out the random draws, which can then test the new model. Pass it as `trained_on` when you
        rank with that model. Boxes or spans that were called right become the `label`, and a row that was
        only called wrong is left out. For entities it also has each text's `tokens` and IOB2 `tags`.
        """
        return run_frames.of_results(read_training_set(self._current()), self._stored.task)

    @property
    def methods(self) -> pd.DataFrame:
        """One row for each method. Its APFD is known where the rows' true classes were."""
        rows = [{"method": name} | figures for name, figures in self["methods"].items()]
        return pd.DataFrame(rows, columns=["method", *_METHOD_COLUMNS])

    @property
    def estimate(self) -> dict[str, Any] | None:
        """The accuracy with its 95% interval from all labels so far, or None until random rows have some."""
        figures = LabelsSoFar(self._rows).figures
        if figures["estimate"] is None:
            console.say(
                f"{figures['estimate_withheld']} They are in `next()`, and in a queue made with margin=3."
            )
        estimate: dict[str, Any] | None = figures["estimate"]
        return estimate

    def add_labels(self, labels: Any, classes: Any = None) -> None:
        """Store labels in the run's folder, all or none. `next`, `estimate` and later runs use them.

        Args:
            labels: a dict or a series from ids to classes, or a data frame with `id` and `label`. A class
                is a name or a number, and None takes a label back. For boxes and spans, a label is a list
                as `next` gives it, which is empty if the row has nothing. True and False, or "right" and
                "wrong", only judge the prediction, and lapse if that changes. A dict of `boxes` and `labels`
                as in torchvision, (start, end, type) tuples and a tag for each word work too.
            classes: if given, the class of each id in `labels`, which then is a list of ids.
        """
        has_regions = self._stored.task.has_regions
        if has_regions and classes is None:
            labels = region_labels.with_text("labels", labels)
        elif has_regions:
            classes = region_labels.with_text("classes", list(classes))
        if classes is None:
            table = beside_pool.labels_by_run_id(labels)
        elif len(labels) == len(classes):
            table = pa.table({"id": frames.ids_as_text(labels), "label": beside_pool.label_text(classes)})
        else:
            raise InputError(f"There are {len(labels):,} ids, but {len(classes):,} classes.")
        add_labels(self._rows, self._inputs if has_regions else None, table)

    def label(self, **options: Any) -> LabellingPage:
        """Serve the labelling page, and return at once. The options are those of `distgini label`.

        A notebook shows the result in its cell, and `browser=False` keeps it from also opening in a tab.
        Any earlier page that this process serves of the same folder stops.
        """
        values = options | {"run": self._current().location.uri}
        return serve_page(self.path, LabelOptions.from_values(values))

    def report(self) -> Report:
        """Return the run's report, which a notebook shows in its cell. Its `path` is that of report.html."""
        file = self._current().location / html.NAME
        if not file.file():
            raise InputError(f"{file}: is gone. Rank the pool again to get a new report.")
        page, so_far = file.read().decode(), self._labels_so_far()
        if so_far is None or not so_far.n_changed:
            return Report(file.uri, page, note="")
        labels = f"the {pluralize(so_far.n_changed, 'label')} that came or changed since the run"
        note = f"This report is without {labels}."
        if renewal.can_be_renewed(page):
            page = renewal.with_new_figures(page, so_far.summary())
            rates = ", the precision and recall," if self._stored.task.has_regions else ""
            note = f"The accuracy{rates} and the slices here include {labels}. The rest and the file do not."
        return Report(file.uri, page, f"{note} Rank again into the same folder to renew it all.")

    def _labels_so_far(self) -> LabelsSoFar | None:
        """Read the labels, unless none can have been added. That spares reading a large pool's rows."""
        return LabelsSoFar(self._rows) if (self._current().home / JOURNAL).file() else None

    def _sentences_on_regions(self, so_far: LabelsSoFar) -> list[str]:
        if not self._stored.task.has_regions:
            return []
        n_labelled = int((so_far.labels != UNKNOWN).sum())
        summary = cast(Summary, {**self._stored, **so_far.errors, "rows_labelled": n_labelled})
        return [*region_wording.rate_sentences(summary), *region_wording.error_sentences(summary)]

    def _sentences(self, so_far: LabelsSoFar | None) -> list[str]:
        summary = self._stored.summary
        if so_far and so_far.n_changed:  # which have made the run's own estimates out of date
            changes = summary.get("changes")
            sentences = [
                f"{pluralize(so_far.n_changed, 'label')} came or changed since the run.",
                *accuracy_wording.estimate_sentences(so_far.figures, summary),
                *self._sentences_on_regions(so_far),
                *(night_wording.news(changes) if changes else ()),
            ]
        else:
            sentences = wording.findings(summary, self._stored.read_queue())
        sentences += [f"Warning: {text}" for text in summary["warnings"]]
        return wording.without_internal_paths(sentences, summary)

    def _first_rows(self, so_far: LabelsSoFar | None) -> RowsFrame:
        """Return the queue's first rows that have no label, with their content if it can still be read."""
        queue = self.queue
        if so_far:
            queue = queue[so_far.labels[self._rows.run_indexes(queue["row"].to_numpy())] == UNKNOWN]
        first = queue.head(_ROWS_SHOWN).reset_index(drop=True)
        shown = first[["rank", "id", "predicted_name", "confidence"]]
        if self._stored.task.has_regions:
            shown = shown.assign(predicted=first["predicted"])
        if self._stored.manifest.inputs and self._inputs:
            with suppress(InputError, OSError):
                content = read_content(
                    self._rows, self._inputs, self._rows.run_indexes(first["row"].to_numpy())
                )
                shown = pd.concat([shown, content], axis=1)
        return run_frames.to_show(shown, self._stored.task)

    def _title(self) -> str:
        summary = self._stored.summary
        ranked = pluralize(summary["rows"] - summary["rows_labelled"], "row")
        queued = f"{summary['rows_queued']:,} queued"
        return f"{ranked} ranked by {self._stored.first_method}, {queued}, in {self.path}"

    def __repr__(self) -> str:
        return f"<Run: {self._title()}>"

    def _repr_pretty_(self, printer: Any, _is_cycle: bool) -> None:
        printer.text(repr(self))  # IPython would otherwise print it as the dict that it is

    def _repr_html_(self) -> str:
        try:
            so_far = self._labels_so_far()
        except InputError as error:  # a later run has replaced it, which must not make showing it fail
            return str(views().run(self._title(), [str(error)], ""))
        first_rows = self._first_rows(so_far)
        table = first_rows._repr_html_() if len(first_rows) else ""
        return str(views().run(self._title(), self._sentences(so_far), table))


def open_run(path: str | os.PathLike[str]) -> Run:
    """Open a stored run: a folder of `prioritize`, one run of `nightly`, or the latest in its --out."""
    return Run(StoredRun.open(Location.parse(os.fspath(path))))
