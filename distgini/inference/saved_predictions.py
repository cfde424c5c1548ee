"""The classes that were predicted, where a file of saved outputs has a column of them.

The outputs are read in *shards*, which are blocks of rows, and a `Part` is a shard with its rows' positions.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from distgini.algorithms.outputs import probabilities
from distgini.core.errors import InputError, did_you_mean, format_list
from distgini.core.types import UNKNOWN, Arrays, ShardRef
from distgini.data.arrays import read_text
from distgini.data.dataset import Dataset
from distgini.data.schema import names
from distgini.data.schema.column import Column
from distgini.data.source import Source
from distgini.inference.columns import Columns, Part, gather
from distgini.storage.shards import digest
from distgini.tasks.classes import Classes
from distgini.tasks.decision_rule import DecisionRule
from distgini.tasks.fitted_rule import FittedRule, fit_rule

_PREDICTION_WORDS = {"pred", "preds", "predict", "predicted", "prediction", "predictions", "hat", "yhat"}
_CLASS_WORDS = {"y", "label", "labels", "class", "name", "id", "index", "idx", "model", "final"}
_FEWEST_ROWS_TO_NOTICE = 30  # in fewer, any column may follow a threshold by chance
_MOST_VALUES_FITTED = 1 << 22  # of the outputs; a larger pool's thresholds are fitted to some of its rows


def _is_named_like_predictions(title: str) -> bool:
    """Return whether a title is such as y_pred or PredictedLabel. One such as old_pred is not."""
    words = set(names.words(title))
    return bool(words & _PREDICTION_WORDS) and words <= _PREDICTION_WORDS | _CLASS_WORDS


def _other_titles(outputs: Dataset) -> list[str]:
    return list(dict.fromkeys(title for source in outputs.sources for title in source.other_columns))


def likely_titles(outputs: Dataset) -> list[str]:
    """Return the titles of the columns that are named like predictions, the likeliest first."""
    return sorted(filter(_is_named_like_predictions, _other_titles(outputs)), key=names.precedence)


def named_title(outputs: Dataset, name: str) -> str:
    """Return the title of the column that --prediction-column names, in any letter case, or refuse it."""
    titles = _other_titles(outputs)
    matches = [title for title in titles if title.lower() == name.lower()]
    if matches:
        return name if name in matches else matches[0]
    first = outputs.sources[0]
    uses = {
        "--label-column": [first.schema.label],
        "--id-column": [first.schema.id],
        "--output-columns": first.schema.data,
    }
    for flag, used_titles in uses.items():
        if name.lower() in [title.lower() for title in used_titles if title]:
            raise InputError(
                f"--prediction-column is {name!r}, but that column of {first.file} has another use. "
                f"Name the right column for that with {flag}."
            )
    raise InputError(
        f"--prediction-column is {name!r}, but {first.file} has no such column."
        f"{did_you_mean(name, titles)} It has {format_list(first.schema.columns)}."
    )


def _read_source(source: Source, title: str, classes: Classes) -> np.ndarray:
    if title not in source.other_columns:
        return np.full(len(source), UNKNOWN, classes.index_type)
    encoded = read_text(source.other_columns[title], source.file).dictionary_encode()
    codes = encoded.indices.to_numpy()
    indexes = []
    for code, word in enumerate(encoded.dictionary.to_pylist()):
        index = classes.index_of(word)
        if index is None:
            raise InputError(
                f"{source.where(int(np.argmax(codes == code)))} has {word[:40]!r} under {title!r}, but the "
                f"classes are {format_list(classes.titles)}. Name them with --classes."
            )
        indexes.append(index)
    return np.array(indexes, classes.index_type)[codes]


def read(outputs: Dataset, title: str, classes: Classes) -> np.ndarray:
    """Return a column's (n,) class indexes, with UNKNOWN for a blank cell or a file without that column."""
    return np.concatenate([_read_source(source, title, classes) for source in outputs.sources])


def fit(columns: Columns, predicted: np.ndarray, are_logits: bool) -> FittedRule:
    """Find the rule that leads from the outputs to the classes `predicted`, which are in the pool's order."""
    rows = columns.pool_indexes
    rows = rows[predicted[rows] != UNKNOWN]
    if not len(rows):
        return FittedRule(DecisionRule("column"), 0, 0)
    rows = rows[:: 1 + len(rows) * columns.width // _MOST_VALUES_FITTED]
    return fit_rule(probabilities(gather(columns.parts, "outputs", rows), are_logits), predicted[rows])


def unnoticed_columns(
    outputs: Dataset, columns: Columns, classes: Classes, are_logits: bool
) -> Iterator[tuple[str, DecisionRule]]:
    """Yield the columns whose first rows are just what some threshold predicts, whatever their titles."""
    source = outputs.sources[0]
    for title, array in source.other_columns.items():
        words = Column(title, array).words
        index_by_word = {word: classes.index_of(word) for word in set(words)}
        indexes = set(index_by_word.values())
        if len(words) < _FEWEST_ROWS_TO_NOTICE or len(indexes) < 2 or indexes & {None, UNKNOWN}:
            continue
        p = probabilities(gather(columns.parts, "outputs", np.arange(len(words))), are_logits)
        fitted = fit_rule(p, np.array([index_by_word[word] for word in words]))
        if fitted.rule.thresholds and not fitted.n_unexplained:
            yield title, fitted.rule


@dataclass(frozen=True)
class _ShardWithColumn:
    shard: ShardRef
    name: str
    values: np.ndarray

    def load(self) -> Arrays:
        return self.shard.load() | {self.name: self.values}


def with_column(parts: Sequence[Part], name: str, values: np.ndarray) -> list[Part]:
    """Add an array to the shards, which has a value for each position in the pool."""
    extended = []
    for part in parts:
        own_values = values[part.rows]
        key = digest(f"{part.key} {name}".encode(), own_values)
        extended.append(Part(_ShardWithColumn(part.shard, name, own_values), part.pool_indexes, key))
    return extended
