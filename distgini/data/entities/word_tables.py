"""Tables that have a line for each word, and a column that tells the sentences apart."""

import re
from fnmatch import fnmatchcase
from typing import Any

import numpy as np

from distgini.core import ragged
from distgini.core.errors import parsing
from distgini.data.arrays import read_all, read_text
from distgini.data.entities import titles
from distgini.data.entities.fields import Fields
from distgini.data.entities.probabilities import MemoryArray
from distgini.data.schema.column import Column
from distgini.data.schema.file_schema import ColumnChoices
from distgini.tasks.tags import split_tag

PROBABILITIES = "probabilities"  # the title of the one column that is made of those for each tag
_PREFIX = re.compile(r"^(p|probs?|proba|probability|probabilities|logits?|scores?)[_.: ]", re.IGNORECASE)


def _columns_of_tags(fields: Fields, patterns: list[str]) -> tuple[list[str], tuple[str, ...]]:
    """Return the titles of the columns of probabilities, and the tags if the titles name them."""
    columns = [Column(title, array) for title, array in fields.plain.items()]
    numeric = [column for column in columns if column.is_numeric]
    chosen = [column.name for column in numeric if any(fnmatchcase(column.name, one) for one in patterns)]
    named = [column.name for column in numeric if split_tag(_PREFIX.sub("", column.name))]
    fractional = [column.name for column in numeric if column.is_fractional]
    found = next((some for some in (chosen, named, fractional) if len(some) > 1), [])
    return found, tuple(_PREFIX.sub("", title) for title in found) if set(found) <= set(named) else ()


def by_sentence(fields: Fields, choices: ColumnChoices, key: str) -> Fields | None:
    """Return such a table with a row for each sentence, or None if it is another kind of table."""
    id_title = titles.named(fields.plain, choices.id)
    sentence_titles = [id_title] if id_title else titles.among(fields.plain, titles.SENTENCE)
    if fields.lists or not sentence_titles or not fields.n_rows:
        return None
    word_titles = titles.among(fields.plain, titles.WORD)[:1]
    word_titles = [title for title in word_titles if not Column(title, fields.plain[title]).is_numeric]
    tag_titles, tags = _columns_of_tags(fields, key.split(","))
    if not word_titles and not tags and not (tag_titles and "text" not in map(titles.plain, fields.plain)):
        return None

    def cells(title: str) -> np.ndarray:
        return read_text(fields.plain[title], fields.file).to_numpy(zero_copy_only=False)

    # Some tables name a sentence only on its first line.
    keys = cells(sentence_titles[0])
    named_lines = np.flatnonzero((keys != "") | (np.arange(len(keys)) == 0))
    starts = named_lines[np.r_[True, keys[named_lines][1:] != keys[named_lines][:-1]]]
    if len(starts) == fields.n_rows:
        return None
    counts = np.diff(np.r_[starts, fields.n_rows])

    label_title = titles.named(fields.plain, choices.label)
    label_titles = [label_title] if label_title else titles.among(fields.plain, titles.LABELS)[:1]
    lists: dict[str, Any] = {
        title: [part.tolist() for part in ragged.from_flat(cells(title), counts)]
        for title in word_titles + label_titles
    }
    if tag_titles:
        with parsing(fields.file, "probabilities"):
            numbers = [
                read_all(Column(title, fields.plain[title]).numbers, fields.file) for title in tag_titles
            ]
        lists[PROBABILITIES] = ragged.from_flat(np.stack(numbers, axis=1, dtype=np.float32), counts)
    used = {sentence_titles[0], *word_titles, *label_titles, *tag_titles}
    return Fields(
        file=fields.file,
        n_rows=len(starts),
        plain={id_title or "id": MemoryArray(keys[starts])},
        lists=lists,
        lines=None if fields.lines is None else [fields.lines[start] for start in starts.tolist()],
        class_names={PROBABILITIES: tags},
        other_titles=tuple(title for title in fields.plain if title not in used),
    )
