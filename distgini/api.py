"""The public functions. Input is checked here, once; the work is the same code that a job runs."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np
import pyarrow as pa

from distgini.errors import InputError, dimensions
from distgini.methods import neighbours, outputs, table, ties
from distgini.methods.evaluation import Tally
from distgini.methods.evidence import Bundle, Evidence, InMemory, LocalRunner, Options, Rows, joined

if TYPE_CHECKING:
    import pandas as pd

_SHARD_ROWS = 8192


def _array(value: Any) -> np.ndarray:
    """NumPy's view of a list, a data frame, or a tensor of any framework."""
    if hasattr(value, "detach"):  # PyTorch, perhaps on a GPU or in bfloat16
        value = value.detach().cpu()
        value = value.float() if "bfloat16" in str(value.dtype) else value
    return np.asarray(value)


def _matrix(name: str, value: Any, rows: int | None = None, finite: bool = True) -> np.ndarray:
    try:
        array = _array(value)
        array = array if array.dtype in (np.float32, np.float64) else array.astype(np.float64)
    except (TypeError, ValueError) as error:
        raise InputError(f"{name} is not an array of numbers ({error}).") from None
    if array.ndim not in (1, 2) or not array.size:
        raise InputError(
            f"{name} is {dimensions(array.shape)}, but it must be rows × columns, and not empty."
        )
    if rows is not None and len(array) != rows:
        raise InputError(f"{name} has {len(array):,} rows, but {rows:,} were expected.")
    array = array.reshape(len(array), -1)
    # A sum is finite only if every term is, and is several times quicker than asking each.
    if (
        finite
        and not np.isfinite(np.einsum("ij->", array))
        and not (good := np.isfinite(array).all(axis=1)).all()
    ):
        raise InputError(f"{name}: row {good.argmin()} holds NaN or infinite values.")
    return array


def _layers(name: str, value: Any, rows: int | None) -> list[np.ndarray]:
    given = value if isinstance(value, list | tuple) else [value]
    if not len(given):
        raise InputError(f"{name} is empty, but it takes one array per layer.")
    rows = len(_matrix(f"{name}[0]", given[0], rows, finite=False))
    return [_matrix(f"{name}[{number}]", layer, rows) for number, layer in enumerate(given)]


@dataclass(frozen=True)
class _Slice:
    """Some rows of the caller's arrays. Layers are joined only on loading, so that no whole copy is made."""

    columns: dict[str, list[np.ndarray]]
    rows: slice

    def load(self) -> Bundle:
        return Bundle(
            (
                name,
                np.hstack([layer[self.rows] for layer in layers])
                if len(layers) > 1
                else np.ascontiguousarray(layers[0][self.rows]),
            )
            for name, layers in self.columns.items()
        )


def _rows(
    name: str, columns: dict[str, list[np.ndarray]], keys: np.ndarray, labels: np.ndarray | None
) -> Rows:
    cuts = [slice(start, start + _SHARD_ROWS) for start in range(0, len(keys), _SHARD_ROWS)]
    shards, sizes = [_Slice(columns, cut) for cut in cuts], [len(keys[cut]) for cut in cuts]
    return Rows(shards, sizes, lambda _: name, lambda shard: keys[cuts[shard]], labels)


def _ids(given: Any, rows: int) -> pa.Array:
    if given is None:
        return pa.array(np.arange(rows)).cast(pa.string())
    ids = pa.array(
        [str(name) for name in (given.tolist() if hasattr(given, "tolist") else given)], pa.string()
    )
    if len(ids) != rows or len(ids.unique()) != rows:
        raise InputError(
            f"ids has {len(ids):,} entries, {len(ids.unique()):,} of them distinct, but "
            f"there are {rows:,} rows."
        )
    return ids


def _classes(name: str, given: Any, rows: int, classes: int) -> np.ndarray | None:
    if given is None:
        return None
    from distgini.inputs.labels import Classes

    if len(values := np.atleast_1d(_array(given))) != rows:
        raise InputError(f"{name} has {len(values):,} entries, but there are {rows:,} rows.")
    return Classes(classes).indexes(values, lambda row: f"{name}: row {row}")


def _columns(
    method: table.Method, prefix: str, rows: int | None, **given: Any
) -> dict[str, list[np.ndarray]]:
    """Those of the activations and features that the method needs, or uses and was given."""
    family, columns = method.family, {}
    for name, value in given.items():
        needed = name in family.needs and (not prefix or table.TRAIN in family.needs)
        if needed and value is None:
            raise InputError(f"{method.name} needs {prefix}{name}=.")
        if needed or (name in family.uses and value is not None):
            columns[name] = (
                _layers(prefix + name, value, rows)
                if name == table.ACTIVATIONS
                else [_matrix(prefix + name, value, rows)]
            )
    return columns


def _training(
    method: table.Method, pool: dict[str, list[np.ndarray]], classes: int, labels: Any, **given: Any
) -> Rows | None:
    if not (columns := _columns(method, "train_", None, **given)):
        return None
    for name in columns.keys() & pool.keys():
        ours, theirs = ([layer.shape[1] for layer in side[name]] for side in (pool, columns))
        if ours != theirs:
            raise InputError(f"{name} has {ours} columns, but train_{name} has {theirs}.")
    rows = len(next(iter(columns.values()))[0])
    known = _classes("train_labels", labels, rows, classes) if table.FEATURES in columns else None
    if table.FEATURES in columns and (known is None or (known < 0).any()):
        raise InputError(
            f"{method.name} needs train_labels= for every training row. Predicted classes will do."
        )
    return _rows("train", columns, ties.scramble(np.arange(rows, dtype=np.uint64)), known)


def _head(method: table.Method, given: Any, features: int, width: int) -> InMemory:
    if not isinstance(given, list | tuple) or len(given) != 2:
        raise InputError(f"{method.name} needs head=(kernel, bias), the weights of the last dense layer.")
    kernel, bias = _matrix("head's kernel", given[0]), _matrix("head's bias", given[1], width).ravel()
    if kernel.shape != (features, width):
        raise InputError(
            f"head's kernel is {dimensions(kernel.shape)}, but must be features × "
            f"outputs: {features}×{width}."
        )
    return InMemory(Bundle(kernel=kernel, bias=bias))


def rank(
    method: str = "deepgini",
    probabilities: Any = None,
    *,
    activations: Sequence[Any] | None = None,
    train_activations: Sequence[Any] | None = None,
    features: Any = None,
    train_features: Any = None,
    train_labels: Any = None,
    head: tuple[Any, Any] | None = None,
    labels: Any = None,
    ids: Any = None,
    seed: int = 0,
) -> "pd.DataFrame":
    """Rank rows by one method, from arrays of any framework. Loads neither Ray nor TensorFlow.

    Args:
        method: a name that `distgini methods` lists, such as "deepgini" or "kmnc-1000-cam".
        probabilities: (n, classes) outputs. Values outside 0..1 are taken as logits.
        activations, train_activations: one (rows, neurons) array per layer, for coverage.
        features, train_features: (rows, features) arrays, for surprise and the neighbour methods.
        train_labels: the class index of each training row.
        head: the (features, classes) kernel and the bias of the last dense layer, for "fast".
        labels: the class of each row that is labelled already, else -1. Those rows leave the ranking.
        ids: a distinct name for each row. Default: its number.
        seed: with the ids, decides ties.

    Returns:
        In rank order: `rank` (from 1), `id`, `row` (from 0), `score` (higher means label sooner),
        `predicted` and `confidence`. Its `attrs` hold `coverage`, `saturated_at` and `notes`.

    Raises:
        InputError: if an array is wrong, or one that the method needs is missing.
    """
    import pandas as pd

    chosen = table.parse(method)
    if probabilities is None:
        raise InputError("rank needs probabilities=, the model's outputs.")
    if table.FAISS in chosen.family.needs:
        neighbours.require(chosen.name)
    values = _matrix("probabilities", probabilities, finite=False)
    (count, width), classes = values.shape, outputs.class_count(values.shape[1])
    names, known = _ids(ids, count), _classes("labels", labels, count, classes)
    keys = ties.tie_keys(names, int(seed))
    columns = _columns(chosen, "", count, activations=activations, features=features)
    plain = _rows("outputs", {"outputs": [values]}, keys, None).shards
    logits = outputs.are_logits(
        map(outputs.survey, plain),
        "auto",
        lambda shard, row: f"probabilities: row {shard * _SHARD_ROWS + row}",
        width,
    )
    evidence = Evidence(
        pool=_rows("pool", columns | {"outputs": [values]}, keys, known),
        train=_training(
            chosen, columns, classes, train_labels, activations=train_activations, features=train_features
        ),
        runner=LocalRunner(),
        classes=classes,
        logits=logits,
        columns=frozenset(columns),
        layers=[layer.shape[1] for layer in columns.get(table.ACTIVATIONS, ())],
        head=_head(chosen, head, columns["features"][0].shape[1], width)
        if table.HEAD in chosen.family.needs
        else None,
        options=Options(cam_bytes=2**62),
    )
    scores = chosen.score(evidence)
    found = joined(scores.shards) | joined(outputs.predictions(shard, logits) for shard in plain)
    order = ties.order(found, keys)
    order = order if known is None else order[known[order] < 0]
    found["score"] = found["score"].astype(np.float64)
    ranking = pd.DataFrame(
        {"rank": np.arange(1, len(order) + 1), "id": names.take(order).to_pandas(), "row": order}
        | {
            name: found[name][order]
            for name in ("score", "predicted", "confidence", "random")
            if name in found
        }
    )
    ranking.attrs = {
        "coverage": scores.coverage,
        "saturated_at": scores.saturated_at,
        "notes": scores.notes,
    } | scores.details
    return ranking


def apfd(order: Any, misclassified: Any, normalize: bool = False) -> float | None:
    """The average percentage of faults detected: 1 − Σo / (k·n) + 1 / (2n), for k mistakes at positions o.

    Args:
        order: every row's number once, best first, such as a ranking's `row` column.
        misclassified: for each row, whether the model is wrong on it.
        normalize: rescale so that the worst order gives 0 and the best 1, as the DeepGini paper does.

    Returns:
        A number from 0 to 1. None if no row is misclassified or, with `normalize`, if every row is.
    """
    rows, wrong = _array(order), _array(misclassified)
    if wrong.ndim != 1 or not np.isin(wrong, (0, 1)).all():
        raise InputError("misclassified must hold True or False for each row, as `predicted != truth` gives.")
    if rows.shape != wrong.shape:
        raise InputError(f"order has {dimensions(rows.shape)} entries, but misclassified has {len(wrong)}.")
    if len(rows) and (rows.dtype.kind not in "iu" or not np.array_equal(np.sort(rows), np.arange(len(rows)))):
        raise InputError(f"order must hold each row number from 0 to {len(rows) - 1} once.")
    tally = Tally(len(rows))
    tally.add(wrong[rows.astype(np.intp)])
    return tally.apfd(normalize)


def prioritize(**options: Any) -> dict[str, Any]:
    """Run the job of `distgini prioritize`, and return the content of its summary.json.

    Every option is a keyword, with a list for one that may repeat:
    `prioritize(model="model.keras", inputs="pool/", out="run", method=["deepgini", "consensus"])`.
    It uses the Ray that the program has started, if any, and reads no settings file.

    Raises:
        InputError: for a wrong file or option.
        RunError: if the run failed. The same call resumes it.
    """
    from distgini.settings import Prioritize
    from distgini.workflows import prioritize as workflow

    return workflow.run(Prioritize.of(options)).summary
