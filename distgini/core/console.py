"""What a run says, all on standard error: a progress bar on a terminal, plain lines in a log."""

import os
import re
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager

_LOG_SECONDS = 10
_collectors: list[list[str]] = []


def printable(text: str) -> str:
    """Users' ids and file names must not steer the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def show(result: str) -> None:
    """On standard output, for a command whose result is text."""
    print(printable(result), flush=True)


def warn(message: str) -> None:
    if _collectors and message in _collectors[-1]:
        return
    for collector in _collectors:
        collector.append(message)
    say(f"Warning: {message}")


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    _collectors.append([])
    try:
        yield _collectors[-1]
    finally:
        _collectors.pop()


@contextmanager
def progress(title: str, total: int, unit: str = "rows") -> Iterator[Callable[[int], None]]:
    """Yields the function to call with each amount done."""
    if sys.stderr.isatty():
        from rich.console import Console
        from rich.progress import BarColumn, MofNCompleteColumn, Progress, TimeRemainingColumn

        columns = (
            title,
            BarColumn(),
            MofNCompleteColumn(),
            unit,
            TimeRemainingColumn(elapsed_when_finished=True),
        )
        with Progress(*columns, console=Console(stderr=True)) as bar:
            task = bar.add_task(title, total=total)
            yield lambda amount: bar.advance(task, amount)
        return

    done, said = 0, float("-inf")

    def advance(amount: int) -> None:
        nonlocal done, said
        done += amount
        if done == total or time.monotonic() - said > _LOG_SECONDS:
            said = time.monotonic()
            say(f"{title}: {done:,} of {total:,} {unit}")

    advance(0)
    yield advance


def table(header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """Aligned plain text, which reads the same in a terminal and in a log. Empty columns are left out."""
    columns = [column for column in zip(header, *rows, strict=True) if any(column[1:])]
    lines = []
    for line in zip(*columns, strict=True):
        cells = (
            (cell.ljust if place < text_columns else cell.rjust)(max(map(len, columns[place])))
            for place, cell in enumerate(line)
        )
        lines.append("  ".join(cells).rstrip())
    return "\n".join([lines[0], "─" * max(map(len, lines)), *lines[1:]])


def counted(count: int, noun: str) -> str:
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def figure(value: float | None, style: str) -> str:
    return "" if value is None else format(value, style)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and SIGTERM until a short step that must not stop halfway is over."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []
    handlers = {
        number: signal.signal(number, lambda got, _: caught.append(got))
        for number in (signal.SIGINT, signal.SIGTERM)
    }
    try:
        yield
    finally:
        for number, handler in handlers.items():
            signal.signal(number, handler)
        if caught:
            signal.raise_signal(caught[0])


@contextmanager
def silenced() -> Iterator[None]:
    """For libraries that write to the descriptor of standard error before any setting is read."""
    sys.stderr.flush()
    saved = os.dup(2)
    with open(os.devnull, "wb") as nowhere:
        os.dup2(nowhere.fileno(), 2)
    try:
        yield
    finally:
        os.dup2(saved, 2)
        os.close(saved)
