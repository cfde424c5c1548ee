"""The rows of a finished run, opened with neither the model nor Ray.

The arrays here are in the pool's order. A row's *run index* is its index in them. That equals its *pool
index*, its position among all inputs, unless unreadable rows were left out of the run.

The model's outputs and features are in *shards*, cached blocks of rows, each of which comes as a `Part` with
its rows' pool indexes. A *digest* is a hash of a row's content. *Signals* are per-row evidence of a mistake,
from which the labelling page learns.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from distgini.algorithms import groups, weighing
from distgini.algorithms.class_model import Candidates, candidates_of
from distgini.algorithms.groups import Group, GroupedRows
from distgini.algorithms.outputs import probabilities
from distgini.core.errors import InputError, RunError
from distgini.core.types import FEATURES
from distgini.data.dataset import FileSpan
from distgini.data.metadata.table import Metadata
from distgini.execution.local import LocalRunner
from distgini.inference import saved_predictions
from distgini.inference.columns import Part, gather, gather_digests
from distgini.methods import multi_label_signals, region_signals
from distgini.methods.signals import SIGNAL_PRIOR, Signals, regression_features
from distgini.older_releases import content_proofs
from distgini.older_releases.content_proofs import ContentProof
from distgini.runs import cached_columns, mistakes, row_facts
from distgini.runs.file_names import PreviousFileNames
from distgini.runs.rows import RunRows
from distgini.runs.run import Run
from distgini.storage.location import File
from distgini.tasks.base import SAVED_PREDICTIONS, Choice
from distgini.tasks.multi_label import MultiLabel
from distgini.tasks.regions import RegionTask

_CLASSES_PER_ROW = 30  # that the page is told of
_MAX_OUTPUTS_READ = 1 << 24
_MAX_RANKINGS_AS_SIGNALS = 8
_SHARDS_GONE = (RunError, InputError, OSError)  # a later run may remove them at any time


class RankedRows(RunRows):
    """Every row of a run, whether it is in the rankings or had a label already."""

    has_id_column = True  # all ids are stored, also those that were made from a row's position

    def __init__(self, run: Run, trust: bool = False) -> None:
        self.run = run
        self._trust = trust
        task = run.task
        columns = ["id", "row", *task.ranking_columns]
        self.labelled_table = run.read_labelled()
        table = run.read_ranking(run.first_method, columns)
        self._ranked_pool_indexes = table["row"].to_numpy()
        if self.labelled_table is not None:
            table = pa.concat_tables([table, self.labelled_table.select(columns)])
        self._table = table.sort_by("row").combine_chunks()
        self._are_logits = run.summary["outputs"] == "logits"
        super().__init__(task, task.predictions_in(self._table), run.seed)
        screening = run.get("screening")
        if screening and screening["copy"]:
            self.predictions_are_exact = screening["predictions_are_exact"]
            self.is_exact = self._read_is_exact()

    def _read_is_exact(self) -> np.ndarray:
        is_exact = np.ones(len(self), bool)  # as the labelled rows are, which have left the ranking
        in_ranking = self.run.read_ranking(self.run.first_method, ["exact"])["exact"].to_numpy()
        is_exact[self.run_indexes(self._ranked_pool_indexes)] = in_ranking
        return is_exact

    @cached_property
    def pool_indexes(self) -> np.ndarray:
        return np.asarray(self._table["row"])

    @cached_property
    def ids(self) -> pa.Array:
        return self._table["id"].chunk(0)

    def id_of(self, run_index: int) -> str:
        return str(self.ids[run_index].as_py())

    def find(self, ids: pa.Array) -> np.ndarray:
        """Return the pool index of the row that has exactly each id, or −1 where none has."""
        indexes = pc.index_in(ids, value_set=self.ids).fill_null(-1).to_numpy()
        return np.where(indexes >= 0, self.pool_indexes[indexes], -1)

    @cached_property
    def file_spans(self) -> list[FileSpan]:
        return PreviousFileNames([self.run]).spans

    @cached_property
    def metadata(self) -> Metadata:
        return row_facts.read_metadata(self.run)

    @cached_property
    def truth(self) -> np.ndarray | None:
        return row_facts.read_truth(self.run)

    def was_labelled(self) -> np.ndarray:
        """Return the mask of the rows that had a label when the run was made."""
        is_labelled = np.zeros(len(self), bool)
        if self.labelled_table is not None:
            is_labelled[self.run_indexes(self.labelled_table["row"].to_numpy())] = True
        return is_labelled

    def queued_and_drawn(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the run indexes of the queue's rows, and of those among them that are random draws."""
        queue = self.run.read_queue()
        queued = self.run_indexes(queue["row"].to_numpy())
        if "random" not in queue.column_names:
            return queued, queued[:0]
        return queued, queued[queue["random"].to_numpy(zero_copy_only=False)]

    def queue_and_rest(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the run indexes of the queue without its random rows, and of the ranking's other rows."""
        queued, drawn = self.queued_and_drawn()
        ranked = self.run_indexes(self._ranked_pool_indexes)
        return queued[~np.isin(queued, drawn)], np.r_[ranked[~np.isin(ranked, queued)], drawn]

    @cached_property
    def _parts_and_files(self) -> tuple[Sequence[Part], list[File]]:
        if self.run.manifest.inputs:
            return cached_columns.load_inferred_parts(self.run), []
        parts, files = cached_columns.load_saved_parts(self.run, self._trust)
        if self.task.rule and self.task.rule.column:  # the predictions need not follow from the outputs
            parts = saved_predictions.with_column(parts, SAVED_PREDICTIONS, self.predictions.key)
        return parts, files

    @property
    def parts(self) -> Sequence[Part]:
        """The run's shards. It is empty if they are gone, or their saved outputs have been rewritten."""
        parts, files = self._parts_and_files
        return parts if all(file.location.file() == file for file in files) else []

    @cached_property
    def _part_indexes(self) -> np.ndarray:
        indexes = np.zeros(len(self), np.int32)
        for index, part in enumerate(self._parts_and_files[0]):
            indexes[self.run_indexes(part.rows)] = index
        return indexes

    @cached_property
    def digests(self) -> np.ndarray | None:
        """The digest of each row as the model saw it. None for saved outputs, or if no shard has them."""
        if self.run.records_facts and self.run.manifest.inputs and self.parts:
            with suppress(*_SHARDS_GONE):
                return gather_digests(self.parts, self.pool_indexes)
        return None

    @cached_property
    def _proof_of_first_release(self) -> ContentProof | None:
        cached_files = [self.run.folder.cache.existing(name) for name in self.run.manifest.shards]
        return content_proofs.proof_of_first_release(cached_files)

    def old_content_proofs(self, run_indexes: np.ndarray) -> list[ContentProof | None]:
        """Return what a run from before there were `digests` proves about each of these rows' content."""
        manifest = self.run.manifest
        if self.run.records_facts or not manifest.inputs:
            return [None] * len(run_indexes)
        if not manifest.layout:
            return [self._proof_of_first_release] * len(run_indexes)
        return content_proofs.proofs_of_second_release(self.parts, self.pool_indexes[run_indexes])

    @cached_property
    def signals(self) -> Signals:
        """The signals that the run stored, or else the output's uncertainty and each method's ranks."""
        stored = cached_columns.load_signals(self.run, self.predictions)
        if stored:
            return stored
        if isinstance(self.task, RegionTask) and (parts := self.parts):
            with suppress(*_SHARDS_GONE):
                shards = [part.shard for part in parts]
                pool_indexes = np.concatenate([part.rows for part in parts])
                return region_signals.from_shards(self.task, self.predictions, shards, pool_indexes)
        if isinstance(self.task, MultiLabel) and (outputs := self._outputs()) is not None:
            return multi_label_signals.from_outputs(self.task, self.predictions, outputs, self._are_logits)
        methods = [name for name in self.run.summary["methods"] if name != "random"]
        scores = map(self._all_scores, methods[:_MAX_RANKINGS_AS_SIGNALS])
        columns = [(weighing.ranks(values), SIGNAL_PRIOR) for values in scores if values is not None]
        error_probability = 1 - self.predictions.confidence
        features = regression_features(error_probability, columns)
        return Signals(self.predictions, error_probability, features, candidates=self._candidates())

    def _outputs(self) -> np.ndarray | None:
        """Return the model's outputs for all rows, unless they are gone or would take long to read."""
        if not self.parts or len(self) * self.task.classes.count > _MAX_OUTPUTS_READ:
            return None
        return gather(self.parts, "outputs", self.pool_indexes)

    def _candidates(self) -> Candidates | None:
        """Return each row's likeliest classes, if it has one class and the outputs are at hand."""
        outputs = self._outputs() if self.task.has_one_class_a_row else None
        if outputs is None:
            return None
        return candidates_of([probabilities(outputs, self._are_logits)], self.predictions.group)

    def _all_scores(self, method: str) -> np.ndarray | None:
        """Return a method's score of every row, or None if the run did not keep those of labelled rows."""
        scores = np.empty(len(self))
        labelled = self.labelled_table
        if labelled is not None:
            if f"score {method}" not in labelled.column_names:
                return None
            scores[self.run_indexes(labelled["row"].to_numpy())] = labelled[f"score {method}"].to_numpy()
        ranking = self.run.read_ranking(method, ["row", "score"])
        scores[self.run_indexes(ranking["row"].to_numpy())] = ranking["score"].to_numpy()
        return scores

    def features(self, run_indexes: np.ndarray) -> np.ndarray | None:
        """Return the (n, d) features of at least one row, or None if the shards are gone."""
        if parts := self.parts:
            with suppress(*_SHARDS_GONE):
                return gather(parts, FEATURES, self.pool_indexes[run_indexes])
        return None

    def outputs_of(self, run_index: int) -> np.ndarray | None:
        """Return the model's outputs for one row, or None if the shards are gone."""
        if parts := self.parts:
            with suppress(*_SHARDS_GONE):
                part = parts[self._part_indexes[run_index]]
                return np.asarray(gather([part], "outputs", self.pool_indexes[[run_index]])[0])
        return None

    def choices(self, run_index: int) -> list[Choice]:
        """Return the classes to offer for a row. Without the shards, only its prediction is known."""
        outputs = self.outputs_of(run_index)
        if outputs is None:
            return self.task.choices(self._table.slice(run_index, 1).to_pylist()[0])
        key = int(self.predictions.key[run_index])
        return self.task.choices_from_outputs(outputs, self._are_logits, _CLASSES_PER_ROW, key)

    def mistake_groups(self, labels: np.ndarray, candidates: np.ndarray) -> list[Group]:
        """Group the labelled mistakes, and find their lookalikes among `candidates`, all by run index."""
        is_mistake = self.outcomes(labels).is_mistake
        if parts := self.parts:
            with suppress(*_SHARDS_GONE):
                by_pool_index = mistakes.group_mistakes(
                    parts,
                    task=self.task,
                    are_logits=self._are_logits,
                    mistakes=self.pool_indexes[is_mistake],
                    labels=labels[is_mistake],
                    candidates=self.pool_indexes[candidates],
                    runner=LocalRunner(),
                )
                return [self._by_run_index(group) for group in by_pool_index]
        # Without the shards a row is known only by its prediction and its signals, so clusters mean little.
        is_candidate = np.isin(np.arange(len(labels)), candidates)
        rows = GroupedRows(self.signals.evidence, self.predictions.group, labels, is_mistake, is_candidate)
        return groups.find_confusions(rows)

    def _by_run_index(self, group: Group) -> Group:
        return replace(
            group, mistakes=self.run_indexes(group.mistakes), lookalikes=self.run_indexes(group.lookalikes)
        )
