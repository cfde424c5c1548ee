"""The command line: its help, and the commands that only print."""

import os
from pathlib import Path

import pytest
from support import click_command, distgini

from distgini.cli import COMMANDS, resolve
from distgini.commands.help_text import EXAMPLES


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
