"""Searching a training checkpoint for the weights that fit a module, or for a whole module."""

import re
from collections.abc import Iterator, Mapping
from typing import Any

import torch

from distgini.core.errors import InputError, format_list, format_shape
from distgini.models.base import ModelFile

_USUAL_KEYS = ("state_dict", "model_state_dict", "model", "net")
_WRAPPERS = re.compile(r"(^|(?<=\.))(module|_orig_mod|_fsdp_wrapped_module)\.")  # DataParallel, torch.compile
_MAX_DEPTH = 4


def _key_precedence(key: Any) -> int:
    return _USUAL_KEYS.index(key) if key in _USUAL_KEYS else len(_USUAL_KEYS)


def _entries(value: Any, path: tuple[str, ...] = ()) -> Iterator[tuple[str, Any]]:
    """Yield every module and every mapping in a checkpoint with its key, those under the usual keys first."""
    if isinstance(value, torch.nn.Module | Mapping):
        yield "/".join(path), value
    if isinstance(value, Mapping | list | tuple) and len(path) < _MAX_DEPTH:
        items = value.items() if isinstance(value, Mapping) else enumerate(value)
        for key, child in sorted(items, key=lambda item: _key_precedence(item[0])):
            yield from _entries(child, (*path, str(key)))


def _candidates(state: Mapping[Any, Any], wanted: Mapping[str, Any]) -> Iterator[tuple[str, dict[str, Any]]]:
    """Yield each prefix under which a state may hold the module's weights, and the weights under it.

    A trainer that wraps the module saves `conv.weight` as, for example, `model.conv.weight`. The weights
    are yielded under the module's own names, which are the keys of `wanted`.
    """
    module_names = {_WRAPPERS.sub("", name): name for name in wanted}
    tensors = {
        _WRAPPERS.sub("", str(key)): value for key, value in state.items() if isinstance(value, torch.Tensor)
    }
    if not tensors:
        return
    first = next(iter(module_names), "")
    prefixes = [key.removesuffix(first) for key in tensors if key == first or key.endswith(f".{first}")]
    prefixes.sort(key=lambda prefix: (prefix not in ("", "model."), len(prefix)))
    # If no prefix fits, the whole state is tried, so that the error can say what it lacks.
    for prefix in prefixes or [""]:
        inside = {key.removeprefix(prefix): value for key, value in tensors.items() if key.startswith(prefix)}
        yield prefix, {module_names.get(key, key): value for key, value in inside.items()}


def _misfit(state: Mapping[str, Any], wanted: Mapping[str, Any]) -> list[str]:
    """Describe each way in which weights do not fit a module."""
    # Old checkpoints lack the counter of batch normalisation, and an average of weights has one of its own.
    missing = [name for name in wanted if name not in state and not name.endswith("num_batches_tracked")]
    problems = [f"it lacks {name}" for name in missing]
    problems += [f"it also has {name}" for name in state if name not in wanted and name != "n_averaged"]
    for name in wanted.keys() & state.keys():
        if not torch.nn.parameter.is_lazy(wanted[name]) and state[name].shape != wanted[name].shape:
            problems.append(
                f"its {name} is {format_shape(state[name].shape)}, not {format_shape(wanted[name].shape)}"
            )
    return problems


def _choose(file: ModelFile, options: dict[str, Any]) -> tuple[Any, str]:
    """Return the option that PATH::KEY names or else the first, and a sentence that says which was used."""
    if file.key and file.key not in options:
        raise InputError(
            f"{file}: has no fitting weights under {file.key!r}, but under {format_list(options)}."
        )
    key = file.key or next(iter(options))
    note = f"{file}: the weights under {key!r} are used." if key else ""
    if others := [other for other in options if other != key and not file.key]:
        note = note or f"{file}: the weights at its top level are used."
        note += f" Those under {format_list(map(repr, others))} fit too; choose them with {file}::{others[0]}"
    return options[key], note


def load_weights(file: ModelFile, checkpoint: Any, module: Any) -> str:
    """Load the checkpoint's weights that fit the module, and return a sentence that says which they were."""
    wanted = module.state_dict()
    fitting, misfits = {}, []
    for key, value in _entries(checkpoint):
        state = value.state_dict() if isinstance(value, torch.nn.Module) else value
        for prefix, weights in _candidates(state, wanted):
            if problems := _misfit(weights, wanted):
                misfits.append(problems)
            else:
                fitting["/".join(filter(None, [key, prefix.rstrip(".")]))] = weights
    if not fitting:
        problems = min(misfits, key=len, default=["it holds no tensors"])
        raise InputError(f"{file}: does not fit the module of {file.function}(): {format_list(problems, 3)}.")
    weights, note = _choose(file, fitting)
    module.load_state_dict(weights, strict=False)
    return note


def find_module(file: ModelFile, checkpoint: Any) -> tuple[Any, str]:
    """Return the pickled module in a checkpoint, and a sentence that says which it was."""
    modules = {key: value for key, value in _entries(checkpoint) if isinstance(value, torch.nn.Module)}
    networks = {key: module for key, module in modules.items() if next(module.parameters(), None) is not None}
    if not modules:
        raise InputError(f"{file}: holds no module. Pass --model-code FILE::FUNCTION, which builds it.")
    return _choose(file, networks or modules)  # a loss function is a module too
