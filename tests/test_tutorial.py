"""docs/tutorial.md, run from the text of the page.

A block of Python or TOML is saved under the name in its first line. Each line of a shell block is run. A text
block quotes what the shell block before it prints.
"""

import re
import shlex
import subprocess
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import ROOT, latest, summary

# Figures depend on the processor, and so do some later words of a line. Its first words do not.
_WORDS_COMPARED = 3


def code_blocks(page):
    """Return the language and the content of each fenced block."""
    return re.findall(r"^```(\w+)\n(.*?)^```$", page, re.MULTILINE | re.DOTALL)


def opening(line):
    """Return the first words of a line, with N for each number."""
    return re.sub(r"\d[\d,.]*", "N", line).split()[:_WORDS_COMPARED]


def run_line(cli, line):
    """Run a line of shell, and return what it prints. It must succeed, unless its comment names a status."""
    stated = re.search(r"# exits with (\d+)$", line)
    status = int(stated[1]) if stated else 0
    program, *arguments = shlex.split(line, comments=True)
    if program == "distgini":  # in this process, which imports TensorFlow once for all nights
        return cli(*arguments, status=status)
    ended = subprocess.run(["bash", "-c", line], capture_output=True, text=True)
    assert ended.returncode == status, ended.stderr
    return ended.stdout


def assert_quotes(quoted, printed):
    openings = [opening(line) for line in printed.splitlines()]
    for line in re.findall(r"^\S.*", quoted, re.MULTILINE):  # an indented line continues the one above
        assert opening(line) in openings, f"The tutorial quotes\n{line}\nbut its commands print\n{printed}"


@pytest.mark.slow
@pytest.mark.usefixtures("ray_running")
def test_the_tutorial_runs_as_written_and_its_answers_are_true(cli, keras):
    printed = ""
    for language, content in code_blocks((ROOT / "docs/tutorial.md").read_text()):
        if language == "sh":
            printed = "".join(run_line(cli, line) for line in content.splitlines())
        elif language == "text":
            assert_quotes(content, printed)
        else:
            Path(content.splitlines()[0].removeprefix("# ")).write_text(content)

    # Plain Keras says which of the week's digits each model gets wrong.
    digits = np.load("digits/test.npz")
    images, truth = digits["x"][:2800] / 255, digits["y"][:2800]
    first_is_wrong, retrained_is_wrong = (
        keras.saving.load_model(path)(images).numpy().argmax(axis=1) != truth
        for path in ("first.keras", "retrained/best.keras")
    )
    exported = pd.read_csv("mistakes.csv")["id"]
    assert len(exported) > 100
    assert first_is_wrong[exported].mean() > 0.98  # rounding may tip a prediction or two

    sunday = summary(latest())
    assert sunday["rows"] == 2800
    assert sunday["changes"]["model"]["accepted"]
    assert retrained_is_wrong.mean() < first_is_wrong.mean()
    assert retrained_is_wrong.mean() < 0.15  # as the gate has found
