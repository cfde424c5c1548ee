import pytest

from distgini.core.threads import cores
from distgini.inference.cheap_copy import CopyChooser
from distgini.inference.engine import EngineChoice


@pytest.mark.parametrize(
    ("seconds", "speed", "is_used"), [(600, 1.3, True), (600, 1.1, False), (16, 1.3, False), (16, 3, True)]
)
def test_a_copy_must_save_more_than_it_takes_to_load(seconds, speed, is_used, monkeypatch):
    pool = range(1_000_000)
    row_seconds = seconds * cores() / len(pool)
    timings = {
        "row_seconds": {"native": row_seconds, "bfloat16": row_seconds / speed},
        "failures": {"int8": ""},
    }
    monkeypatch.setattr(CopyChooser, "_in_half", staticmethod(lambda model: model))
    chooser = CopyChooser(spec=None, pool=pool, budget=100, asked_engine="auto", runner=None, cache=None)
    choice = chooser._fastest(None, EngineChoice("native", ""), timings)
    assert choice.name == ("bfloat16" if is_used else None)
