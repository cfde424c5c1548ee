"""The verdicts of `distgini check` as JUnit XML, which CI systems display."""

import re
from collections.abc import Mapping, Sequence
from contextlib import suppress
from xml.etree import ElementTree

from distgini.core import console
from distgini.core.errors import InputError, one_line
from distgini.findings.gate import Verdict
from distgini.storage.location import Location

_SUITE = "distgini check"


def target(path: str | None) -> Location | None:
    """Return where to write the XML. A file that is not such a report is refused."""
    if path is None:
        return None
    location = Location.parse(path)
    start = location.read(4096) if location.file() else b""
    if location.is_folder() or (start.strip() and b"<testsuite" not in start):
        raise InputError(
            f"--junit {location} exists and is not a JUnit report, so it will not be replaced. "
            "Name another file."
        )
    return location


def _xml_text(text: str) -> str:
    return re.sub("[\ud800-\udfff\ufffe\uffff]", "?", console.printable(text))


def _document(run: str, cases: list[ElementTree.Element]) -> bytes:
    counts = {
        "tests": str(len(cases)),
        "failures": str(sum(case.find("failure") is not None for case in cases)),
        "errors": str(sum(case.find("error") is not None for case in cases)),
    }
    root = ElementTree.Element("testsuites", counts)
    # The schema by which Jenkins validates a report allows `file` on a suite, but not on a test case.
    suite = ElementTree.SubElement(root, "testsuite", counts, name=_SUITE, file=_xml_text(run))
    suite.extend(cases)
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n")


def _case(name: str, message: str, problem: str | None) -> ElementTree.Element:
    """Return a test case. `problem` is "failure", "error", or None if it has passed."""
    case = ElementTree.Element("testcase", name=name, classname="distgini")
    message = _xml_text(message)
    if problem:
        ElementTree.SubElement(case, problem, message=message).text = message
    ElementTree.SubElement(case, "system-out").text = message
    return case


def render(run: str, verdicts: Mapping[str, Verdict]) -> bytes:
    cases = [
        _case(name, verdict.message, None if verdict.passed else "failure")
        for name, verdict in verdicts.items()
    ]
    return _document(run, cases)


def write_error(path: str | None, run: str, test_names: Sequence[str], error: BaseException) -> None:
    """Report that the tests could not be run, so that CI does not go on showing an earlier report.

    If that fails as well, nothing is raised, since `error` is what the user needs to hear of.
    """
    with suppress(InputError, OSError):
        if location := target(path):
            location.write(_document(run, [_case(name, one_line(error), "error") for name in test_names]))
