"""A tagger's rows without any text."""

from pathlib import Path

import numpy as np
import pytest

import distgini


@pytest.mark.parametrize(
    ("content", "n_blank"), [("Ann left\n\n  \nBo came\n", 2), ("Ann left\nBo came\n", 0)]
)
def test_empty_lines_are_pointed_out(capsys, content, n_blank):
    Path("texts.txt").write_text(content)
    distgini.prioritize(
        lambda batch: [np.tile([0.9, 0.1], (len(words), 1)) for words in batch],
        "texts.txt",
        task="entities",
        classes=["O", "B-PER"],
    )
    printed = capsys.readouterr().err
    assert "without any text: 2 of 4" in printed if n_blank else "without any text" not in printed
