"""What detection and named entities share: a prediction is a list of *regions*, each a place with a class.

A region is a box in an image, or a span of a text. The model's outputs are a ragged array (core/ragged.py)
with an item for each of its *decisions*, such as a candidate box or a word. A row is a mistake if any
predicted region is false, or any true one is missed.

A prediction's key is a hash of its regions, which `RegionTable` keeps. A *full label* is the same kind of
key, for the true regions. A *verdict* only says that one prediction is right or wrong. It is that
prediction's key with the verdict in its lowest bits, and it says nothing about any other prediction.
"""

import copy
from abc import abstractmethod
from collections import Counter
from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from distgini.algorithms import matching
from distgini.algorithms.hash_index import ABSENT, HashIndex
from distgini.algorithms.matching import Boxes
from distgini.algorithms.ties import scramble
from distgini.core import ragged
from distgini.core.errors import InputError
from distgini.core.types import UNKNOWN, Arrays
from distgini.tasks import region_table
from distgini.tasks.base import Choice, Confusion, OpenFile, Outcomes, Predictions, Task
from distgini.tasks.classes import MISSING, Classes
from distgini.tasks.decision_rule import DecisionRule
from distgini.tasks.region_table import FREE_BITS, NO_REGIONS, RegionTable
from distgini.tasks.region_text import RIGHT, WRONG, NoLabel, RegionForm

_BITS_BY_VERDICT = {None: 0, RIGHT: 1, WRONG: 2}
_VERDICT_BY_BITS = {bits: verdict for verdict, bits in _BITS_BY_VERDICT.items()}
_CONTENTS = "contents"  # beside the reduced columns, it takes the regions from a worker to the table
_ROWS_AT_A_TIME = 1 << 12
_SAME_PLACE = 0.1  # pixels, which is more than two devices differ by and less than anybody sees
_LEAST_DOUBT = 1e-12
_NOT_STORED = "(not stored)"  # for regions that only a run which has been deleted had in its table


@dataclass(frozen=True)
class Regions:
    """The regions of n rows, one row after the other."""

    items: np.ndarray  # of `RegionForm.dtype`
    counts: np.ndarray  # (n,)

    @property
    def rows(self) -> np.ndarray:
        """The row of each region."""
        return ragged.row_of_each_item(self.counts)

    def by_row(self) -> np.ndarray:
        return ragged.from_flat(self.items, self.counts)

    def only(self, is_kept: np.ndarray) -> "Regions":
        return Regions(self.items[is_kept], np.bincount(self.rows[is_kept], minlength=len(self.counts)))

    def sorted_by_place(self) -> "Regions":
        """Put each row's regions in an order that their scores do not affect, and rounding hardly does."""
        places = self.items["place"]
        # Irrational weights keep boxes apart that share an edge, or that mirror each other.
        positions = places @ np.sqrt([2, 3, 5, 7])[: places.shape[1]]
        return Regions(self.items[np.lexsort([positions, self.items["class_index"], self.rows])], self.counts)


@dataclass(frozen=True)
class Decided:
    """What a model makes of n rows."""

    regions: Regions  # that it predicts, in each row the surest first or in the order of the text
    doubts: np.ndarray  # for each decision, the model's own probability that it is wrong
    n_decisions: np.ndarray  # (n,)

    @property
    def expected_errors(self) -> np.ndarray:
        """The (n,) numbers of decisions that the model itself expects to be wrong."""
        return ragged.sum_by_row(self.doubts, self.n_decisions)


@dataclass(frozen=True)
class Matches:
    """The predicted and the true regions of some rows, each with its `matching.Fate`."""

    predicted: Regions
    true: Regions
    predicted_fates: np.ndarray
    true_fates: np.ndarray

    def count_errors(self) -> np.ndarray:
        """Return the (n,) numbers of false and missed regions. One of the wrong class counts as both."""
        false = ragged.sum_by_row(matching.is_error(self.predicted_fates), self.predicted.counts)
        missed = ragged.sum_by_row(matching.is_error(self.true_fates), self.true.counts)
        return (false + missed).astype(np.int64)


def in_blocks(n_rows: int) -> Iterator[slice]:
    """Cut rows into blocks whose regions fit in memory together."""
    return (slice(start, start + _ROWS_AT_A_TIME) for start in range(0, n_rows, _ROWS_AT_A_TIME))


class RegionTask(Task):
    """A row's group is the class that most of its regions have, or else says that it has none."""

    has_one_class_a_row = False
    has_regions = True
    default_method = "expected-errors"
    ranking_columns = ("predicted", "confidence", "predicted_group")
    queue_columns = ("effort",)
    form: ClassVar[RegionForm]
    iou: float  # from which a predicted region matches a true one
    near_iou: ClassVar[float]  # from which one that does not is badly placed, and not plainly false

    def __init__(self, classes: Classes, rule: DecisionRule | None = None) -> None:
        super().__init__(classes, rule)
        self._table = RegionTable()
        self._errors_by_pair = HashIndex()  # each ranking compares the same rows again

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"_errors_by_pair": HashIndex()}

    def with_rule(self, rule: DecisionRule | None) -> Self:
        task = copy.copy(self)
        task.rule = rule
        return task

    def with_classes(self, titles: Sequence[str]) -> Self:
        task = self.with_rule(None)
        task.classes = Classes(len(titles), tuple(titles))
        return task

    def write_annotations(self, path: Path, earlier_keys: Sequence[np.ndarray]) -> None:
        self._table.write(path, np.concatenate([np.empty(0, np.int64), *earlier_keys]))

    def restore_annotations(self, open_file: OpenFile) -> None:
        self._table = RegionTable(open_file)

    def include_annotations(self, other: Task) -> None:
        if isinstance(other, RegionTask) and other.name == self.name:
            self._table.include(other._table)

    # Regions, and the integers that stand for them.

    def encode(self, regions: Regions) -> np.ndarray:
        """Return the (n,) full labels of rows that have these regions."""
        contents = _contents(regions)
        keys = region_table.keys_of(contents)
        self._table.add(keys, contents)
        return keys

    def regions_of(self, labels: np.ndarray) -> Regions:
        """Return the regions of (n,) labels or keys. A verdict has those that it judges, and UNKNOWN none."""
        contents = [content or b"" for content in self._table.find(_keys_in(labels))]
        dtype = self.form.dtype
        counts = np.fromiter(map(len, contents), np.int64, len(contents)) // dtype.itemsize
        return Regions(np.frombuffer(b"".join(contents), dtype), counts)

    def are_stored(self, labels: np.ndarray) -> np.ndarray:
        """Return which of (n,) labels or keys have regions that are known."""
        return np.array([content is not None for content in self._table.find(_keys_in(labels))], bool)

    def decode(self, labels: np.ndarray) -> np.ndarray:
        """Return which classes have any region in each row."""
        has_class = np.zeros((len(labels), self.classes.count), bool)
        for block in in_blocks(len(labels)):
            regions = self.regions_of(labels[block])
            has_class[block][regions.rows, regions.items["class_index"]] = True
        return has_class

    def are_alike(self, keys: np.ndarray, other_keys: np.ndarray) -> np.ndarray:
        """Return which of (n,) pairs of predictions differ by no more than the rounding of two devices."""
        are_alike = keys == other_keys
        differing = np.flatnonzero(~are_alike & (keys > NO_REGIONS) & (other_keys > NO_REGIONS))
        for block in in_blocks(len(differing)):
            rows = differing[block]
            ones, others = self.regions_of(keys[rows]), self.regions_of(other_keys[rows])
            are_as_many = (ones.counts == others.counts) & (ones.counts > 0)
            ones = ones.only(are_as_many[ones.rows]).sorted_by_place()
            others = others.only(are_as_many[others.rows]).sorted_by_place()
            has_moved = (np.abs(ones.items["place"] - others.items["place"]) > _SAME_PLACE).any(axis=1)
            has_changed = has_moved | (ones.items["class_index"] != others.items["class_index"])
            are_alike[rows] = are_as_many & (ragged.sum_by_row(has_changed, ones.counts) == 0)
        return are_alike

    # Verdicts.

    def verdict(self, key: int, is_right: bool) -> int:
        """Return the label which says only that the prediction with this key is right, or wrong."""
        return key | _BITS_BY_VERDICT[RIGHT if is_right else WRONG]

    def are_verdicts(self, labels: np.ndarray) -> np.ndarray:
        return (labels >= 0) & (labels & FREE_BITS != 0)

    def lack_regions(self, labels: np.ndarray) -> np.ndarray:
        """Return which labels say that a prediction is wrong, but not what is right."""
        return (labels >= 0) & (labels & FREE_BITS == _BITS_BY_VERDICT[WRONG])

    def as_full_labels(self, labels: np.ndarray) -> np.ndarray:
        """Take the regions that were called right for the true ones. The verdict "wrong" becomes UNKNOWN."""
        return np.where(self.lack_regions(labels), UNKNOWN, _keys_in(labels))

    def verdicts_on(self, keys: np.ndarray, verdicts: np.ndarray) -> np.ndarray:
        return np.where(self.are_alike(keys, _keys_in(verdicts)), keys | verdicts & FREE_BITS, UNKNOWN)

    # From outputs to predictions. They are never logits.

    @abstractmethod
    def decide(self, outputs: np.ndarray) -> Decided:
        """Return what the model makes of the ragged outputs of at least one row."""

    @abstractmethod
    def efforts(self, decided: Decided) -> np.ndarray:
        """Return (n,) numbers in proportion to the time that each row takes to label."""

    @abstractmethod
    def corners(self, regions: np.ndarray) -> np.ndarray:
        """Return the (k, 4) corners of the boxes as which regions are matched."""

    def _regions_by_class(self, regions: Regions) -> np.ndarray:
        """Return the (n, classes) numbers of regions."""
        n_rows, n_classes = len(regions.counts), self.classes.count
        cells = regions.rows * n_classes + regions.items["class_index"]
        return np.bincount(cells, minlength=n_rows * n_classes).reshape(n_rows, n_classes)

    def _groups(self, regions: Regions) -> np.ndarray:
        n_classes = self.classes.count
        groups = np.where(regions.counts > 0, self._regions_by_class(regions).argmax(axis=1), n_classes)
        return groups.astype(np.min_scalar_type(-n_classes - 1))

    def reduce(self, outputs: np.ndarray, are_logits: bool) -> Arrays:
        return self.reduce_decided(self.decide(outputs))

    def reduce_decided(self, decided: Decided) -> Arrays:
        """The confidence is the probability that every decision is right, if they are independent."""
        contents = _contents(decided.regions)
        log_chances = np.log(np.maximum(1 - decided.doubts, _LEAST_DOUBT))
        return {
            "predicted": region_table.keys_of(contents),
            "confidence": np.exp(ragged.sum_by_row(log_chances, decided.n_decisions)),
            "predicted_group": self._groups(decided.regions),
            "effort": self.efforts(decided),
            _CONTENTS: np.fromiter(contents, object, len(contents)),
        }

    def predictions(self, columns: Mapping[str, np.ndarray]) -> Predictions:
        if _CONTENTS in columns:
            self._table.add(columns["predicted"], columns[_CONTENTS].tolist())
        return Predictions(columns["confidence"], columns["predicted_group"], columns["predicted"])

    def count_classes(self, predictions: Predictions) -> np.ndarray:
        """Return for each class the number of its predicted regions."""
        counts = np.zeros(self.classes.count, np.int64)
        for block in in_blocks(len(predictions)):
            class_indexes = self.regions_of(predictions.key[block]).items["class_index"]
            counts += np.bincount(class_indexes, minlength=len(counts))
        return counts

    def expected_errors(self, arrays: Arrays, are_logits: bool) -> np.ndarray:
        return self.decide(arrays["outputs"]).expected_errors

    def expected_errors_per_effort(self, arrays: Arrays, are_logits: bool) -> np.ndarray:
        decided = self.decide(arrays["outputs"])
        return decided.expected_errors / self.efforts(decided)

    def uncertainty(self, outputs: np.ndarray, are_logits: bool) -> np.ndarray:
        return self.expected_errors({"outputs": outputs}, are_logits)

    def as_vectors(self, outputs: np.ndarray, are_logits: bool) -> np.ndarray:
        """Return the logarithms of the numbers of regions of each class, and of the expected errors."""
        decided = self.decide(outputs)
        return np.log1p(np.c_[self._regions_by_class(decided.regions), decided.expected_errors])

    # Labels.

    @property
    def label_type(self) -> np.dtype:
        return np.dtype(np.int64)

    def find_class(self, name: str) -> int | None:
        """Return the index of the class that a label's region names, or None if it names none."""
        return self.classes.index_of_name(name)

    def is_label(self, number: int) -> bool:
        is_well_formed = 0 <= number < 1 << 63 and number & FREE_BITS in _VERDICT_BY_BITS
        return is_well_formed and bool(self.are_stored(np.array([number]))[0])

    def parse_labels(self, values: np.ndarray, describe_row: Callable[[int], str]) -> np.ndarray:
        """Convert for each row the text of tasks/region_text.py, or the list that JSON makes of it."""
        marks = np.full(len(values), UNKNOWN)
        contents, titles = [b""] * len(values), self.classes.titles
        for row, value in enumerate(values):
            if _is_blank(value):
                continue
            try:
                regions, verdict = self.form.read(value, self.find_class, titles)
            except NoLabel as reason:
                raise InputError(f"{describe_row(row)} {reason}") from None
            marks[row], contents[row] = _BITS_BY_VERDICT[verdict], regions.tobytes()
        keys = region_table.keys_of(contents)
        self._table.add(keys, contents)
        return np.where(marks == UNKNOWN, UNKNOWN, keys | marks)

    # Comparing.

    def _as_boxes(self, regions: Regions) -> Boxes:
        items = regions.items
        return Boxes(regions.rows, self.corners(items), items["class_index"], items["kind"])

    def match(self, keys: np.ndarray, labels: np.ndarray) -> Matches:
        """Match the predictions with these (n,) keys to the full labels of the same rows."""
        predicted, true = self.regions_of(keys), self.regions_of(labels)
        fates = matching.match(self._as_boxes(predicted), self._as_boxes(true), self.iou, self.near_iou)
        return Matches(predicted, true, *fates)

    def count_errors(self, predictions: Predictions, labels: np.ndarray) -> np.ndarray:
        """Return the number of false and missed regions. The verdict "wrong" counts as one."""
        errors = self.lack_regions(labels).astype(np.int64)
        rows = np.flatnonzero((labels >= 0) & ~self.are_verdicts(labels) & (labels != predictions.key))
        keys, full_labels = predictions.key[rows].astype(np.int64), labels[rows].astype(np.int64)
        pairs = (scramble(keys.view(np.uint64)) ^ full_labels.view(np.uint64)).view(np.int64)
        counts = self._errors_by_pair.find(pairs)
        unseen = np.flatnonzero(counts == ABSENT)
        for block in in_blocks(len(unseen)):
            some = unseen[block]
            counts[some] = self.match(keys[some], full_labels[some]).count_errors()
        self._errors_by_pair.add(pairs[unseen], counts[unseen])
        errors[rows] = counts
        return errors

    def compare(self, predictions: Predictions, labels: np.ndarray | None) -> Outcomes:
        """A row whose verdict is on another prediction counts as not labelled."""
        if labels is not None and len(rows := np.flatnonzero(self.are_verdicts(labels))):
            labels = labels.copy()
            labels[rows] = self.verdicts_on(predictions.key[rows], labels[rows])
        return super().compare(predictions, labels)

    def translate_predictions(self, predictions: Predictions, origin: Task) -> Predictions:
        keys = self.translate_labels(predictions.key, origin)
        if origin.classes.titles == self.classes.titles or not len(keys):
            return Predictions(predictions.confidence, predictions.group, keys)
        groups = [self._groups(self.regions_of(keys[block])) for block in in_blocks(len(keys))]
        return Predictions(predictions.confidence, np.concatenate(groups), keys)

    def translate_labels(self, labels: np.ndarray, origin: Task) -> np.ndarray:
        """Match the classes by name. A region of a class that this model lacks is left out."""
        if not isinstance(origin, RegionTask) or origin.name != self.name:
            raise InputError(f"A {origin.name} model cannot be compared with a {self.name} one.")
        self.include_annotations(origin)
        if origin.classes.titles == self.classes.titles:
            return labels
        own_indexes = [self.find_class(title) for title in origin.classes.titles]
        new_index = np.array([UNKNOWN if index is None else index for index in own_indexes])
        keys = np.empty(len(labels), np.int64)
        for block in in_blocks(len(labels)):
            regions = origin.regions_of(labels[block])
            items = regions.items.copy()
            items["class_index"] = new_index[items["class_index"]]
            keys[block] = self.encode(Regions(items, regions.counts).only(items["class_index"] != UNKNOWN))
        return np.where(labels < 0, labels, keys | labels & FREE_BITS)

    def warn_about_truth(self, confusion: Confusion) -> None:
        """The readers check the regions against each other, which tells more than their keys do."""

    # For people.

    @property
    def group_names(self) -> list[str]:
        return [*(f"mostly {title}" for title in self.classes.titles), f"no {self.form.noun}"]

    def describe_labels(self, labels: np.ndarray) -> list[str]:
        titles, verdicts = self.classes.titles, _verdicts_in(labels)
        by_row = zip(self.regions_of(labels).by_row(), verdicts, strict=True)
        return [self.form.as_text(regions, titles, verdict) for regions, verdict in by_row]

    def summarize_labels(self, labels: np.ndarray) -> list[str]:
        """Count the regions of each class, as in "2 person, 1 dog" or "2 of class 7"."""
        titles = [f"of class {title}" if title.isdecimal() else title for title in self.classes.titles]
        summaries = []
        for regions, verdict in zip(self.regions_of(labels).by_row(), _verdicts_in(labels), strict=True):
            commonest = Counter(regions["class_index"].tolist()).most_common()
            counts = ", ".join(f"{count} {titles[index]}" for index, count in commonest)
            summaries.append(verdict or counts or f"no {self.form.noun}")
        are_stored = self.are_stored(labels)
        return [
            text if is_stored else _NOT_STORED for text, is_stored in zip(summaries, are_stored, strict=True)
        ]

    def describe_predictions(self, predictions: Predictions) -> list[str]:
        return self.summarize_labels(predictions.key)

    def describe_column(self, name: str, values: list[Any]) -> list[str] | None:
        return self.summarize_labels(np.array(values, np.int64)) if name == "predicted" else None

    def choices(self, row: Mapping[str, Any]) -> list[Choice]:
        return []  # a labeller chooses a class for each region, and none for the row

    def choices_from_outputs(
        self, outputs: np.ndarray, are_logits: bool, most: int, key: int | None = None
    ) -> list[Choice]:
        return []


def _contents(regions: Regions) -> list[bytes]:
    """Return the bytes of each row's regions."""
    content = regions.items.tobytes()
    ends = (np.cumsum(regions.counts) * regions.items.itemsize).tolist()
    return [content[start:end] for start, end in zip([0, *ends], ends, strict=False)]


def _keys_in(labels: np.ndarray) -> np.ndarray:
    """Return labels without their verdicts. UNKNOWN stays as it is."""
    labels = labels.astype(np.int64, copy=False)
    return np.where(labels < 0, labels, labels & ~FREE_BITS)


def _verdicts_in(labels: np.ndarray) -> list[str | None]:
    return [_VERDICT_BY_BITS.get(label & FREE_BITS) for label in labels.tolist()]


def _is_blank(value: Any) -> bool:
    if isinstance(value, str):
        return value.strip().lower() in MISSING
    return value is None or (isinstance(value, float) and np.isnan(value))
