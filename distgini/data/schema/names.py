"""What the name of an array or column suggests. `file_schema` checks that against the content.

A *role* is the use that a name suggests. "attack" and "source" are those of the columns that
`distgini attack` writes: the attack's name, and the id of the row that it changed.
"""

import re

OWN_ID = "distgini_id"  # the column in which distgini writes the ids that a run gives its rows
# The columns in which it writes the index of a caller's data frame or series that lies beside the pool.
FRAME_INDEX, SERIES_INDEX = "distgini_index", "distgini_series_index"
# The names that suggest each role. Within a role, an earlier name wins over a later one.
_ROLES = {
    "id": (
        "distgini_id id ids uid uuid image_id img_id sample_id row_id "
        "filename file_name file name path image_path filepath"
    ),
    "labels": (
        "y label labels target targets class classes truth true_label true_class "
        "y_true ground_truth category class_id class_name"
    ),
    "data": "x image images img imgs data input inputs pixels pixel_values samples",
    "outputs": (
        "p prob probs proba probability probabilities pred_probs logit logits outputs softmax scores score"
    ),
    "text": "text sentence",
    "attack": "attack",
    "source": "source_id",
    "index": f"index idx row {FRAME_INDEX} {SERIES_INDEX}",
    "prediction": "predicted prediction predictions predict pred preds y_pred",
    "other": "rank confidence split distgini_digest",
}
# A column with one of these roles is about its row, and is neither a model's input nor its output.
NOT_DATA_ROLES = ("id", "labels", "attack", "source", "index", "prediction", "other")
_BY_NAME = {name: role for role, names in _ROLES.items() for name in names.split()}
_SPLIT = re.compile(r"(?:^|_)(train|training|test|testing|val|valid|validation|extra|adv|pool)(?:_|$)")


def _plain(name: str) -> str:
    """Return a name in lower case, with underscores between its words."""
    return re.sub(r"[\s\-/.]+", "_", name.strip().lower())


def split(name: str) -> str:
    """Return the data split in a name, such as `test` for `x_test` or `test/labels`, or else ""."""
    match = _SPLIT.search(_plain(name))
    return match[1] if match else ""


def role(name: str) -> str:
    """Return the key of `_ROLES` that a name suggests, or "" for an unknown name."""
    if re.fullmatch(r"unnamed: \d+|__index_level_\d+__", name.lower()):  # as pandas names an index
        return "index"
    without_split = _SPLIT.sub("", _plain(name))
    if without_split in _BY_NAME:
        return _BY_NAME[without_split]
    without_group = _plain(name.rpartition("/")[2])  # HDF5 puts the group in front, as in night_1/labels
    return _BY_NAME.get(without_group, "")


def words(name: str) -> list[str]:
    """Split a name into lower-case words: ImageId and image_id both give `image` and `id`."""
    return [word.lower() for word in re.findall(r"[A-Z]?[a-z]+|[A-Z]+(?![a-z])|\d+", name)]


def ends_in_id(name: str) -> bool:
    return words(name)[-1:] in (["id"], ["ids"], ["uid"], ["key"]) or name.lower() == "imageid"


def hints_at(name: str, wanted: str) -> bool:
    """Return whether any word of a name has the wanted role, as `pred` in pred_label does."""
    return role(name) == wanted or any(_BY_NAME.get(word) == wanted for word in words(name))


def precedence(name: str) -> int:
    """Rank names of the same role. The lowest wins, so `id` beats `filename` and `label` beats `class`."""
    plain = _SPLIT.sub("", _plain(name))
    return list(_BY_NAME).index(plain) if plain in _BY_NAME else len(_BY_NAME)


def untitled(index: int) -> str:
    """Return the name of a column in a table that has no header."""
    return f"column {index + 1}"


def is_untitled(name: str) -> bool:
    return bool(re.fullmatch(r"column \d+", name))
