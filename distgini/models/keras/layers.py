"""Which of a model's tensors are neurons, and which are its features.

Layers are observed as they are called while a graph is traced. Unlike `layer.output`, that reaches the
layers of nested and subclassed models, and every call of a shared layer.
"""

import re
from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from contextlib import AbstractContextManager, contextmanager
from dataclasses import dataclass
from typing import Any, NamedTuple

from distgini.models import structure
from distgini.models.keras.runtime import tensorflow

tf = tensorflow()

_NON_LINEARITY = re.compile(
    r"(leaky_?|p|thresholded)?relu6?|[sg]?elu|silu|swish|(log_?)?softmax|softplus|sigmoid|tanh"
)
_RELABELLING = ("Identity", "Reshape", "Squeeze", "Cast", "EnsureShape")


@dataclass(frozen=True)
class Call:
    """One call of a layer while the model was traced."""

    name: str
    layer: Any
    input: Any
    output: Any

    @property
    def kind(self) -> str:
        return "Output" if self.layer is None else type(self.layer).__name__

    @property
    def counts(self) -> bool:
        """Whether the DeepGini paper counts its outputs as neurons: it is a non-linearity or max-pooling."""
        activation = getattr(self.layer, "activation", None)
        if activation is not None:
            return getattr(activation, "__name__", "") != "linear"
        function = str(getattr(self.layer, "symbol", self.kind)).rpartition(".")[2].lower()
        return "MaxPool" in self.kind or bool(_NON_LINEARITY.fullmatch(function))


def origin(tensor: Any) -> Any:
    """Return the tensor as it was before any operations that only rename or reshape it."""
    while tensor.op.type in _RELABELLING:
        tensor = tensor.op.inputs[0]
    return tensor


def _leaves(model: Any) -> list[Any]:
    """Return each layer and operation of a model once, at any depth, without the nested models themselves."""
    layers = list(model._flatten_layers()) if hasattr(model, "_flatten_layers") else []
    operations = [operation for layer in layers for operation in getattr(layer, "operations", ())]
    by_identity = {id(part): part for part in layers + operations}
    return [part for part in by_identity.values() if not hasattr(part, "fit")]  # only a model has `fit`


def _may_be_neurons(tensor: Any, graph: Any) -> bool:
    # A tensor inside a loop or a restored function belongs to another graph and cannot be fetched.
    if getattr(tensor, "graph", None) is not graph:
        return False
    return tensor.dtype.is_floating and (tensor.shape.rank or 0) > 1


def _ending_with(calls: list[Call], output: Any) -> list[Call]:
    """Return the calls that precede the output, followed by exactly one call that gives it."""
    gives_output = [origin(call.output) is origin(output) for call in calls]
    if not any(gives_output):
        return [*calls, Call("output", None, None, output)]
    # Calls after the last of these lead to other outputs. Of several in a row, the first one computes the
    # output, and the others only reshape it.
    end = max(index for index, gives in enumerate(gives_output) if gives)
    while end > 0 and gives_output[end - 1]:
        end -= 1
    last = calls[end]
    return [*calls[:end], Call(last.name, last.layer, last.input, output)]


def observe(model: Any, run: Callable[[], Any]) -> tuple[Any, list[Call]]:
    """Trace `run`, and return its result with the layer calls in order. The last of those is the output."""
    calls: list[Call] = []
    graph = tf.compat.v1.get_default_graph()
    times_called = Counter[str]()

    def watching(layer: Any, call: Callable[..., Any]) -> Callable[..., Any]:
        def watched(*arguments: Any, **keywords: Any) -> Any:
            result = call(*arguments, **keywords)
            first_output = next(iter(tf.nest.flatten(result)), None)
            if _may_be_neurons(first_output, graph):
                times_called[layer.name] += 1
                number = times_called[layer.name]
                name = layer.name if number == 1 else f"{layer.name}:{number}"
                first_input = tf.nest.flatten([arguments, keywords])[0]
                calls.append(Call(name, layer, first_input, first_output))
            return result

        return watched

    with _wrapped_calls(_leaves(model), watching):
        output = run()
    return output, _ending_with(calls, output)


def neurons(tensor: Any, channels_first: bool) -> Any:
    """Reduce a layer's output to (n, channels), by the mean over height and width, or over time."""
    rank = tensor.shape.rank
    axes = range(2, rank) if channels_first and rank > 3 else range(1, rank - 1)
    return tf.reduce_mean(tf.cast(tensor, tf.float32), list(axes))


def named(calls: Sequence[Call], name: str) -> Call:
    """Return the call of the layer that the user has named, or refuse the name."""
    by_name = {call.name: call for call in calls}
    structure.check_layers(by_name, [name])
    return by_name[name]


def dropouts(model: Any) -> list[Any]:
    return [
        layer for layer in _leaves(model) if re.fullmatch(r"(Spatial)?Dropout(\dD)?", type(layer).__name__)
    ]


@contextmanager
def _wrapped_calls(
    layers: Sequence[Any], wrap: Callable[[Any, Callable[..., Any]], Callable[..., Any]]
) -> Iterator[None]:
    """Temporarily replace each layer's `call` with what `wrap` makes of it."""
    before = [(layer, layer.__dict__.get("call")) for layer in layers]
    for layer in layers:
        layer.__dict__["call"] = wrap(layer, layer.call)
    try:
        yield
    finally:
        for layer, original_call in before:
            del layer.__dict__["call"]
            if original_call is not None:
                layer.__dict__["call"] = original_call


def dropping(model: Any, seed: Any) -> AbstractContextManager[None]:
    """Temporarily turn on the dropout layers alone, with one mask for all rows."""
    layers = dropouts(model)

    def masked(layer: Any, _call: Callable[..., Any]) -> Callable[..., Any]:
        def call(inputs: Any, *_others: Any, **_keywords: Any) -> Any:
            shape = inputs.shape[-1:] if "Spatial" in type(layer).__name__ else tf.shape(inputs)[1:]
            kept = tf.random.stateless_uniform(shape, [seed, layers.index(layer)]) >= layer.rate
            return inputs * tf.cast(kept, inputs.dtype) / (1 - layer.rate)

        return call

    return _wrapped_calls(layers, masked)


def counted(calls: Sequence[Call], chosen: Sequence[str]) -> list[Call]:
    """Return the calls whose outputs are neurons: the chosen layers, or else as in the DeepGini paper."""
    if chosen:
        names = {named(calls, name).name for name in chosen}
        return [call for call in calls if call.name in names]
    return [call for call in calls if call.counts or call is calls[-1]]


def last_dense(calls: Sequence[Call]) -> Call | None:
    return next((call for call in reversed(calls) if call.kind == "Dense"), None)


class Features(NamedTuple):
    description: str  # of where they are taken from
    tensor: Any


def features(calls: Sequence[Call], chosen: str | None) -> Features | None:
    """Return the chosen layer's output, else the last dense layer's input, else the last hidden neurons."""
    if chosen:
        return Features(f"the output of {chosen}", named(calls, chosen).output)
    dense = last_dense(calls)
    if dense:
        return Features(f"the input of {dense.name}", dense.input)
    hidden = [call for call in calls[:-1] if call.counts]
    if hidden:
        return Features(f"the output of {hidden[-1].name}", hidden[-1].output)
    return None
