from pathlib import Path
from xml.etree import ElementTree

import numpy as np
import pytest

CHECK = ("check", "--junit", "gate.xml")


@pytest.fixture(autouse=True)
def _passed_earlier(_in_own_folder, cli):
    np.savez("p.npz", p=np.eye(3), y=np.arange(3))
    cli("prioritize", "--probabilities", "p.npz", "--out", "run")
    cli(*CHECK, "--run", "run", "--min-accuracy", 0.5)


def test_a_case_has_only_the_attributes_that_jenkins_accepts_and_the_suite_names_the_run():
    suite = ElementTree.parse("gate.xml").find("testsuite")
    [case] = suite
    assert case.attrib == {"name": "min-accuracy", "classname": "distgini"}
    assert suite.get("file").endswith("run")
    assert (suite.get("failures"), suite.get("errors")) == ("0", "0")


@pytest.mark.parametrize(
    ("words", "cause"),
    [
        (("--run", "absent", "--min-accuracy", 0.5), "absent"),
        (("--run", "run", "--not-worse", 1), "needs a --baseline"),
        (("--run", "run", "--min-accuracy", 95), "must be a share"),
    ],
)
def test_a_refusal_replaces_the_report_that_passed(words, cause, cli):
    cli(*CHECK, *words, status=2)
    report = ElementTree.parse("gate.xml")
    [error] = report.findall(".//testcase/error")
    assert cause in error.get("message")
    assert report.getroot().attrib == {"tests": "1", "failures": "0", "errors": "1"}


def test_a_refusal_spares_a_file_that_is_no_report(cli):
    Path("gate.xml").write_text("my notes")
    cli(*CHECK, "--run", "absent", "--min-accuracy", 0.5, status=2)
    cli(*CHECK, "--run", "run", status=2)
    assert Path("gate.xml").read_text() == "my notes"
