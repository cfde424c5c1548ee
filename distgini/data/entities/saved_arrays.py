"""A tagger's outputs in a file of arrays, such as .npz, with any lengths, words and tags beside them."""

import numpy as np

from distgini.core import ragged
from distgini.core.cells import cell_to_text
from distgini.core.errors import InputError, format_list, format_shape, parsing
from distgini.data.arrays import Array, is_plain, read_all
from distgini.data.entities import titles, words
from distgini.data.entities.probabilities import WordProbabilities
from distgini.data.entities.text_file import Tags, TextFile
from distgini.data.schema import names
from distgini.data.schema.file_schema import NONE, ColumnChoices, FileSchema
from distgini.storage.location import File

_NO_WORD = -100  # the label by which Transformers marks padding, and all sub-words but a word's first
_TEXTS_AT_A_TIME = 1 << 10


def outputs_title(arrays: dict[str, Array], key: str = "") -> str | None:
    """Return the name of the array of probabilities: the user's, a usual one, or that of the only one."""
    fitting = [
        name for name, array in arrays.items() if array.dtype.kind == "f" and len(array.shape) in (2, 3)
    ]
    if key in fitting:
        return key
    likely = titles.among(fitting, titles.PROBABILITIES)[:1] or fitting
    return likely[0] if len(likely) == 1 else None


def _lengths(file: File, title: str, array: Array, outputs: Array) -> np.ndarray:
    lengths = read_all(array, file)
    if lengths.ndim != 1 or lengths.dtype.kind not in "iuf" or ((lengths < 0) | (lengths % 1 != 0)).any():
        raise InputError(f"{file}: {title!r} must hold each text's number of words.")
    lengths, shape = lengths.astype(np.int64), format_shape(outputs.shape)
    if len(outputs.shape) == 2 and lengths.sum() != outputs.shape[0]:
        raise InputError(
            f"{file}: its {title!r} add up to {lengths.sum():,} words, but its probabilities are {shape}."
        )
    if len(outputs.shape) == 3 and len(lengths) != outputs.shape[0]:
        raise InputError(f"{file}: has {len(lengths):,} {title!r}, but its probabilities are {shape}.")
    if len(outputs.shape) == 3 and (lengths > outputs.shape[1]).any():
        row = int(np.argmax(lengths > outputs.shape[1]))
        raise InputError(f"{file}: row {row} has {lengths[row]:,} words, but the probabilities are {shape}.")
    return lengths


def _lengths_before_padding(outputs: Array) -> np.ndarray | None:
    """Return the texts' lengths if the padding shows, by being all NaN or one number for every tag."""
    parts = []
    for start in range(0, outputs.shape[0], _TEXTS_AT_A_TIME):
        block = outputs.read(start, min(start + _TEXTS_AT_A_TIME, outputs.shape[0]))
        is_word = ~(np.isnan(block) | (block == block[..., :1])).all(axis=2)
        if not start and is_word.all() and len(block) == _TEXTS_AT_A_TIME:
            return None
        parts.append((is_word * np.arange(1, is_word.shape[1] + 1)).max(axis=1, initial=0))
    lengths = np.concatenate(parts)
    return lengths if (lengths < outputs.shape[1]).any() else None


def _probabilities(
    file: File, arrays: dict[str, Array], outputs: Array, labels: np.ndarray | None
) -> tuple[WordProbabilities, str | None]:
    """Divide the outputs into texts. Also return the name of the array by which that was done."""
    is_padded = len(outputs.shape) == 3
    mask_titles = [
        name for name in titles.among(arrays, titles.MASKS) if arrays[name].shape == outputs.shape[:2]
    ]
    if is_padded and labels is not None and labels.dtype.kind == "i" and (labels == _NO_WORD).any():
        mask = labels != _NO_WORD
        return WordProbabilities(file, outputs, mask.sum(axis=1), mask), None
    for title in mask_titles if is_padded else ():
        mask = read_all(arrays[title], file) != 0
        return WordProbabilities(file, outputs, mask.sum(axis=1), mask), title
    for title in titles.among(arrays, titles.LENGTHS):
        return WordProbabilities(file, outputs, _lengths(file, title, arrays[title], outputs)), title
    if is_padded and "attention_mask" in arrays:
        raise InputError(
            f"{file}: its 'attention_mask' marks sub-words and special tokens. Save a 'mask' that marks the "
            f"first sub-word of each word, or 'labels' that are {_NO_WORD} everywhere else."
        )
    has_padding = is_padded and outputs.shape[0]
    return WordProbabilities(file, outputs, _lengths_before_padding(outputs) if has_padding else None), None


def _for_each_word(values: np.ndarray, saved: WordProbabilities) -> np.ndarray:
    """Drop the padding from an array that has a value for each place of the outputs."""
    assert saved.counts is not None
    if not saved.is_padded:
        return values
    return values[np.arange(values.shape[1]) < saved.counts[:, None] if saved.mask is None else saved.mask]


def _read(file: File, arrays: dict[str, Array], choices: ColumnChoices, key: str) -> TextFile:
    title = outputs_title(arrays, key)
    if title is None:
        held = format_list(
            f"{name or 'one array'} ({format_shape(one.shape)})" for name, one in arrays.items()
        )
        raise InputError(
            f"{file}: has no array `probabilities` of words × tags, or of texts × words × tags. It holds "
            f"{held}. Save a list of texts as probabilities=np.concatenate(texts), with their `lengths`."
        )
    outputs = arrays[title]
    per_word = [name for name, array in arrays.items() if array.shape == outputs.shape[:-1]]
    named_label = titles.named(per_word, choices.label)
    label_title = named_label or next(iter(titles.among(per_word, titles.LABELS)), None)
    labels = None if label_title is None else read_all(arrays[label_title], file)
    saved, lengths_title = _probabilities(file, arrays, outputs, labels)
    n_rows = len(saved.counts) if saved.counts is not None else outputs.shape[0] * saved.is_padded

    with_each_tag = [name for name, array in arrays.items() if array.shape == (saved.n_tags,)]
    tags_title = next(
        (name for name in titles.among(with_each_tag, titles.TAG_NAMES) if name != label_title), None
    )
    words_title = next(iter(titles.among(per_word, titles.WORDS)), None) if saved.counts is not None else None
    used = {title, label_title, lengths_title, tags_title, words_title}
    columns = {name: array for name, array in arrays.items() if name not in used and is_plain(array, n_rows)}
    text_title = next((name for name in columns if names.role(name.removesuffix("s")) == "text"), None)
    id_titles = sorted((name for name in columns if names.role(name) == "id"), key=names.precedence)
    id_title = (
        None if choices.id == NONE else titles.named(columns, choices.id) or next(iter(id_titles), None)
    )
    label_title = None if saved.counts is None else label_title
    data = tuple(name for name in (words_title or text_title, title, lengths_title) if name is not None)
    left_out = tuple(repr(name) for name in arrays if name not in (*used, *data, id_title))
    schema = FileSchema("text", data, id_title, label_title, left_out=left_out, columns=tuple(arrays))

    def as_texts(name: str) -> list[str]:
        return list(map(cell_to_text, read_all(arrays[name], file).tolist()))

    read = TextFile(file, schema, n_rows, columns, probabilities=saved)
    read.output_titles = tuple(name for name in (title, lengths_title, tags_title) if name is not None)
    read.tag_names = tuple(as_texts(tags_title)) if tags_title else ()
    if words_title and saved.counts is not None:
        by_text = ragged.from_flat(_for_each_word(read_all(arrays[words_title], file), saved), saved.counts)
        sentences = [[cell_to_text(word) or " " for word in text.tolist()] for text in by_text]
        read.texts, offsets, counts = words.join(sentences)
        read.words = ragged.from_flat(offsets, counts)
    elif text_title:
        read.texts = as_texts(text_title)
    if labels is not None and saved.counts is not None:
        values = _for_each_word(labels, saved).tolist()
        read.tags = Tags.from_values(values, saved.counts, class_names=read.tag_names)
    return read


def as_text_file(file: File, arrays: dict[str, Array], choices: ColumnChoices, key: str) -> TextFile:
    with parsing(file, "a tagger's outputs"):
        return _read(file, arrays, choices, key)
