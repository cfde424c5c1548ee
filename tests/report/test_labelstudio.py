import json
from pathlib import Path
from xml.etree import ElementTree

import numpy as np

import distgini

CLASSES = ["under $50", "under $100", "$price", "free"]


def test_a_dollar_sign_in_a_class_is_no_variable_and_its_name_is_what_gets_stored(cli):
    Path("pool.txt").write_text("a cheap thing\na dear thing\n")
    distgini.prioritize(
        lambda texts: np.tile([0.1, 0.6, 0.2, 0.1], (len(texts), 1)), "pool.txt", classes=CLASSES, out="run"
    )
    cli("export", "--run", "run", "--out", "studio", "--format", "label-studio")
    choices = ElementTree.parse("studio/labelling-config.xml").findall(".//Choice")
    assert not any("$" in choice.get("value") for choice in choices)
    assert len({choice.get("value") for choice in choices}) == len(CLASSES)
    assert [choice.get("alias", choice.get("value")) for choice in choices] == CLASSES
    [prediction] = json.loads(Path("studio/tasks.json").read_text())[0]["predictions"]
    assert prediction["result"][0]["value"]["choices"] == ["under $100"]
