"""The command line and the settings file."""

import os
from pathlib import Path

import numpy as np
import pytest
from support import click_command, distgini, summary

from distgini.cli import COMMANDS, resolve
from distgini.commands.help_text import EXAMPLES

SETTINGS = 'probabilities = "p.npy"\nout = "run"\nmethod = ["margin", "random"]\nshard-rows = 2\nbudget = 2\n'


@pytest.fixture(autouse=True)
def _outputs(_in_own_folder):
    np.save("p.npy", np.eye(3))


@pytest.mark.parametrize("command", COMMANDS)
def test_every_command_has_help(cli, command):
    printed = cli(command, "--help")
    assert COMMANDS[command][:30] in printed
    assert f"Example: distgini {command}" in printed.partition("╭")[0]
    assert all(panel.count("│ --") <= 10 for panel in printed.split("╭"))
    parsed = click_command(command).make_context(command, EXAMPLES[command].split())
    assert resolve(command, **parsed.params) is not None


def test_inspect_prints_in_an_ascii_locale():
    Path("p.csv").write_text("id,a,b\né,0.1,0.9\nb,0.4,0.6\nc,0.4,0.6\nd,0.4,0.6\n", "utf-8")
    ascii_only = os.environ | {"LC_ALL": "C", "PYTHONUTF8": "0", "PYTHONCOERCECLOCALE": "0"}
    assert "ids: \\xe9, b" in distgini("inspect", "--probabilities", "p.csv", environment=ascii_only).finish()


def test_methods_lists_what_each_needs(cli):
    [line] = [line for line in cli("methods").splitlines() if line.startswith("dsa")]
    assert "training rows, FAISS" in line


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
