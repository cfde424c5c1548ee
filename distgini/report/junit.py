"""The verdicts of `distgini check` as JUnit XML, which CI systems display."""

import re
from collections.abc import Mapping
from xml.etree import ElementTree

from distgini.core import console
from distgini.core.errors import InputError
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
        raise InputError(f"--junit {location} exists and is not a JUnit report, so it will not be replaced.")
    return location


def _xml_text(text: str) -> str:
    return re.sub("[\ud800-\udfff\ufffe\uffff]", "?", console.printable(text))


def render(run: str, verdicts: Mapping[str, Verdict]) -> bytes:
    n_failed = sum(not verdict.passed for verdict in verdicts.values())
    counts = {"tests": str(len(verdicts)), "failures": str(n_failed), "errors": "0"}
    root = ElementTree.Element("testsuites", counts)
    suite = ElementTree.SubElement(root, "testsuite", counts, name=_SUITE)
    for name, verdict in verdicts.items():
        case = ElementTree.SubElement(suite, "testcase", name=name, classname="distgini", file=_xml_text(run))
        message = _xml_text(verdict.message)
        if not verdict.passed:
            ElementTree.SubElement(case, "failure", message=message).text = message
        ElementTree.SubElement(case, "system-out").text = message
    ElementTree.indent(root)
    return bytes(ElementTree.tostring(root, "utf-8", xml_declaration=True) + b"\n")
