"""The titles by which the columns and arrays of a file for a tagger are known. The first that fits wins."""

import re
from collections.abc import Iterable, Sequence

WORDS = ("tokens", "words", "token", "word", "sentence", "sentences", "text")
OFFSETS = ("offsets", "word_offsets")
SPANS = ("spans", "entities", "ents")
LABELS = (
    *SPANS, "ner_tags", "ner_tag", "ner_labels", "ner", "bio_tags", "iob_tags", "tags", "labels", "label",
    "tag", "label_ids", "y_true", "y", "truth",
)  # fmt: skip
PROBABILITIES = (
    "probabilities", "probs", "pred_probs", "proba", "logits", "log_probs", "scores", "predictions",
    "outputs", "p",
)  # fmt: skip
TAG_NAMES = ("classes", "class_names", "tag_names", "label_names", "label_list", "id2label", "tags", "labels")
LENGTHS = ("lengths", "length", "lens", "counts", "n_words", "word_counts", "seq_lens")
MASKS = ("word_mask", "mask", "masks")

# In a table that has a line for each word.
WORD = ("word", "token", "words", "tokens", "form")
SENTENCE = (
    "sentence_id", "sentence", "sent_id", "sentence_idx", "sentence_number", "sent", "text_id", "doc_id",
    "document_id", "document", "doc", "id", "row",
)  # fmt: skip


def plain(title: str) -> str:
    """Return a title in lower case, with underscores between its words: "Sentence #" gives "sentence"."""
    return re.sub(r"[\W_]+", "_", title.lower()).strip("_")


def among(titles: Iterable[str], wanted: Sequence[str]) -> list[str]:
    """Return those of a file's titles that are wanted, in the order of `wanted`."""
    found = [title for title in titles if plain(title) in wanted]
    return sorted(found, key=lambda title: wanted.index(plain(title)))


def named(titles: Iterable[str], name: str | None) -> str | None:
    """Return the title that a user means by a name, in any letter case, if the file has it."""
    by_lower_case = {title.lower(): title for title in titles}
    return by_lower_case.get(name.lower()) if name else None
