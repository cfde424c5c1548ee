"""What reaches the terminal, and what is held back."""

import os
import signal

from distgini.core import console


def test_control_characters_are_escaped(capsys):
    console.say("a\x1b[2Jb\nc")
    assert capsys.readouterr() == ("", "a\\x1b[2Jb\nc\n")


def test_a_warning_is_printed_once_and_reaches_every_collector(capsys):
    with console.collected_warnings() as outer:
        console.warn("first")
        with console.collected_warnings() as inner:
            console.warn("second")
            console.warn("second")
    assert (outer, inner) == (["first", "second"], ["second"])
    assert capsys.readouterr().err == "Warning: first\nWarning: second\n"


def test_a_muted_warning_is_neither_printed_nor_collected(capsys):
    with console.collected_warnings() as warnings:
        with console.muted():
            console.say("message")
            console.warn("tried")
        console.warn("real")
    assert warnings == ["real"]
    assert capsys.readouterr().err == "Warning: real\n"


def test_progress_in_a_log_shows_the_start_and_the_end(capsys):
    with console.progress("Reading", 2000) as advance:
        advance(1500)
        advance(500)
    lines = capsys.readouterr().err.splitlines()
    assert (lines[0], lines[-1]) == ("Reading: 0 of 2,000 rows", "Reading: 2,000 of 2,000 rows")


def test_a_table_aligns_text_left_and_numbers_right_without_empty_columns():
    printed = console.table(["method", "unused", "rows"], [["a", "", "5"], ["deepgini", "", "12,000"]])
    assert printed.splitlines() == [
        "method      rows",
        "────────────────",
        "a              5",
        "deepgini  12,000",
    ]


def test_a_signal_is_delivered_after_an_uninterrupted_step():
    events = []
    previous_handler = signal.signal(signal.SIGTERM, lambda *_: events.append("signal"))
    try:
        with console.uninterrupted():
            signal.raise_signal(signal.SIGTERM)
            events.append("step")
    finally:
        signal.signal(signal.SIGTERM, previous_handler)
    assert events == ["step", "signal"]


def test_silence_covers_what_a_library_writes_directly(capfd):
    with console.silenced():
        os.write(2, b"noise")
    os.write(2, b"after")
    assert capfd.readouterr().err == "after"
