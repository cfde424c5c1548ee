"""The signature of `distgini.prioritize`, which is written out so that editors can complete it."""

import inspect
import re

import numpy as np
import pytest

import distgini
from distgini.options.ranking import QueueOptions

KEYWORDS = {
    name: parameter
    for name, parameter in inspect.signature(distgini.prioritize).parameters.items()
    if parameter.kind != parameter.VAR_KEYWORD
}


def test_it_has_every_option_of_the_command_with_a_type_and_a_description():
    assert KEYWORDS.keys() == QueueOptions.model_fields.keys() | {"quiet"}
    assert all(parameter.annotation is not parameter.empty for parameter in KEYWORDS.values())
    titles = re.findall(r"^ {4}([\w, ]+):", inspect.getdoc(distgini.prioritize), re.MULTILINE)
    assert KEYWORDS.keys() <= {name for title in titles for name in title.split(", ")}


def test_its_defaults_are_those_of_the_command():
    required = {"model": "model.onnx", "inputs": "pool", "out": "run"}
    defaults = {name: parameter.default for name, parameter in KEYWORDS.items() if name != "quiet"}
    in_python = QueueOptions.from_values(defaults | required)
    assert in_python.model_dump() == QueueOptions.from_values(required).model_dump()
    # Giving either of these changes what happens, even at its default value.
    assert not {"method", "scale"} & in_python.model_fields_set


def test_a_misspelt_keyword_gets_the_nearest_name():
    with pytest.raises(distgini.InputError, match=r"no option 'buget'\. Did you mean 'budget'"):
        distgini.prioritize(probabilities=np.eye(3), buget=2)
