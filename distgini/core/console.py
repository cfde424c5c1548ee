"""Messages and progress, all on standard error: a progress bar on a terminal, plain lines in a log."""

import os
import re
import signal
import sys
import threading
import time
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar

_LOG_SECONDS = 10
_collectors: list[list[str]] = []
_is_muted = ContextVar("is_muted", default=False)
_is_quiet = ContextVar("is_quiet", default=False)


def printable(text: str) -> str:
    """Escape control characters, so that users' ids and file names cannot steer the terminal."""
    return re.sub(r"[\x00-\x09\x0b-\x1f\x7f-\x9f]", lambda match: repr(match[0])[1:-1], text)


def say(message: str) -> None:
    """Print a message on standard error, unless messages are muted or only warnings are wanted."""
    if not (_is_muted.get() or _is_quiet.get()):
        print(printable(message), file=sys.stderr, flush=True)


def show(result: str) -> None:
    """Print a command's result on standard output."""
    print(printable(result), flush=True)


def warn(message: str) -> None:
    """Print a warning once per command, and add it to every open `collected_warnings` list."""
    is_repeated = bool(_collectors) and message in _collectors[-1]
    if is_repeated or _is_muted.get():
        return
    for collector in _collectors:
        collector.append(message)
    print(printable(f"Warning: {message}"), file=sys.stderr, flush=True)


@contextmanager
def quiet(is_quiet: bool = True) -> Iterator[None]:
    """Drop messages and progress, but not warnings."""
    token = _is_quiet.set(is_quiet)
    try:
        yield
    finally:
        _is_quiet.reset(token)


@contextmanager
def muted() -> Iterator[None]:
    """Drop messages and warnings, while something is only being tried."""
    token = _is_muted.set(True)
    try:
        yield
    finally:
        _is_muted.reset(token)


@contextmanager
def collected_warnings() -> Iterator[list[str]]:
    """Yield a list to which each warning is added while the block runs."""
    _collectors.append([])
    try:
        yield _collectors[-1]
    finally:
        _collectors.pop()


@contextmanager
def progress(title: str, total: int, unit: str = "rows") -> Iterator[Callable[[int], None]]:
    """Show a progress bar, and yield the function to call with each amount of work done."""
    if sys.stderr.isatty() and not _is_quiet.get():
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

    done, last_printed = 0, float("-inf")

    def advance(amount: int) -> None:
        nonlocal done, last_printed
        done += amount
        if done == total or time.monotonic() - last_printed > _LOG_SECONDS:
            last_printed = time.monotonic()
            say(f"{title}: {done:,} of {total:,} {unit}")

    advance(0)
    yield advance


def table(header: Sequence[str], rows: Sequence[Sequence[str]], text_columns: int = 1) -> str:
    """Format aligned plain text, which reads the same in a terminal and in a log.

    The first `text_columns` are aligned left, and the others right. Empty columns are left out.
    """
    columns = [column for column in zip(header, *rows, strict=True) if any(column[1:])]
    aligned = []
    for index, column in enumerate(columns):
        width = max(map(len, column))
        align = str.ljust if index < text_columns else str.rjust
        aligned.append([align(cell, width) for cell in column])
    lines = ["  ".join(cells).rstrip() for cells in zip(*aligned, strict=True)]
    rule = "─" * max(map(len, lines))
    return "\n".join([lines[0], rule, *lines[1:]])


def pluralize(count: int, noun: str) -> str:
    """Return a count with its noun, such as "1 row" or "2,000 rows"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def format_optional(value: float | None, style: str) -> str:
    """Format a number, or return an empty string for None."""
    return "" if value is None else format(value, style)


@contextmanager
def uninterrupted() -> Iterator[None]:
    """Hold back Ctrl-C and SIGTERM until a short step that must not stop halfway is over."""
    if threading.current_thread() is not threading.main_thread():
        yield
        return
    caught: list[int] = []

    def remember(signal_number: int, _frame: object) -> None:
        caught.append(signal_number)

    previous_handlers = {}
    for signal_number in (signal.SIGINT, signal.SIGTERM):
        previous_handlers[signal_number] = signal.signal(signal_number, remember)
    try:
        yield
    finally:
        for signal_number, handler in previous_handlers.items():
            signal.signal(signal_number, handler)
        if caught:
            signal.raise_signal(caught[0])


@contextmanager
def silenced() -> Iterator[None]:
    """Discard standard error, for libraries that write to it before they read any setting."""
    sys.stderr.flush()
    saved_descriptor = os.dup(2)
    with open(os.devnull, "wb") as null_device:
        os.dup2(null_device.fileno(), 2)
    try:
        yield
    finally:
        os.dup2(saved_descriptor, 2)
        os.close(saved_descriptor)
