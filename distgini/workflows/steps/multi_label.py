"""Refusing a table whose truth shows that its logits are of several labels a row.

A softmax would turn such logits into a distribution without any error, and the ranking would mean nothing.
"""

import numpy as np

from distgini.core.errors import InputError, format_list
from distgini.data.schema import names
from distgini.data.schema.column import Column
from distgini.data.source import Source
from distgini.options.ranking import QueueOptions
from distgini.tasks.classes import SEVERAL_LABELS, Classes, as_boolean
from distgini.workflows.steps.files import Files

_TRUTH_WORDS = {"true", "gt", "gold", "actual"}  # beside those that `names` knows for labels


def _flags(column: Column) -> list[bool] | None:
    """Return the first rows of a column that holds only 0 and 1, or False and True, and else None."""
    flags = [as_boolean(word) for word in column.words if word]
    if not flags or None in flags:
        return None
    return [bool(as_boolean(word)) for word in column.words]


def _titles_by_class(source: Source, classes: Classes) -> list[list[str]]:
    """Return the sets of a table's other columns that may hold a truth with a column for each class."""
    titles = [title for title in source.other_columns if not names.hints_at(title, "prediction")]
    like_labels = [
        title for title in titles if names.hints_at(title, "labels") or _TRUTH_WORDS & set(names.words(title))
    ]
    class_words = [set(names.words(name)) for name in classes.names if not name.isdecimal()]
    like_classes = [
        title for title in titles if any(words and words <= set(names.words(title)) for words in class_words)
    ]
    return [like_labels, like_classes]


def refuse_columns_of_labels(files: Files, options: QueueOptions, classes: Classes, are_logits: bool) -> None:
    """Refuse logits beside a column of 0 and 1 for each class, if a row has 1 in several of those."""
    source = files.pool.sources[0]
    has_other_truth = files.truth is not None or source.schema.label is not None
    has_one_output = files.pool.content == "outputs" and source.data.shape[1:] in ((), (1,))
    if not are_logits or has_other_truth or has_one_output or options.label_column:
        return
    for titles in _titles_by_class(source, classes):
        columns = {title: _flags(Column(title, source.other_columns[title])) for title in titles}
        flags = {title: values for title, values in columns.items() if values}
        if len(flags) < classes.count:
            continue
        has_several = np.sum(list(flags.values()), axis=0) > 1
        if has_several.any():
            raise InputError(
                f"{source.where(int(has_several.argmax()))} has 1 in more than one of "
                f"{format_list(map(repr, flags), 6)}. {SEVERAL_LABELS} If those columns are no truth, pass "
                "`--label-column none`."
            )
