"""Options in a TOML file, and which source of an option wins."""

from pathlib import Path

import numpy as np
import pytest
from support import summary

SETTINGS = 'probabilities = "p.npy"\nout = "run"\nmethod = ["margin", "random"]\nshard-rows = 2\nbudget = 2\n'


@pytest.fixture(autouse=True)
def _outputs(_in_own_folder):
    np.save("p.npy", np.eye(3))


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16"])
def test_a_settings_file_from_any_editor(cli, encoding):
    Path("distgini.toml").write_text(f"{SETTINGS}Keep = 3\n", encoding, newline="\r\n")
    cli("prioritize")
    assert (list(summary()["methods"]), summary()["rows_queued"]) == (["margin", "random"], 2)


def test_flags_beat_config_which_beats_the_environment_which_beats_the_default_file(cli, monkeypatch):
    for seed, name in enumerate(("distgini.toml", "named.toml", "given.toml")):
        Path(name).write_text(f"{SETTINGS}seed = {seed}")
    monkeypatch.setenv("DISTGINI_CONFIG", "named.toml")
    for more, seed in (
        ([], 1),
        (["--config", "given.toml"], 2),
        (["--config", "given.toml", "--seed", 3], 3),
    ):
        cli("prioritize", *more)
        assert summary()["settings"]["seed"] == seed


@pytest.mark.parametrize(
    ("line", "message"),
    [
        ("wokers = 2", "Did you mean 'workers'"),
        ("workers = 0", "--workers is 0"),
        ("workers = true", "must be a number"),
        ("[prioritize]", "top level"),
        ('truth = "C:\\Users\\x"', "single quotes"),
        ("shard_rows = 3", "twice"),
        ("gpus-per-worker = 2", "one GPU"),
        ('model = "m.keras"', "one or the other"),
    ],
)
def test_wrong_settings_are_named(cli, line, message):
    Path("distgini.toml").write_text(SETTINGS + line)
    assert message in cli("prioritize", status=2)
    assert not Path("run").exists()
