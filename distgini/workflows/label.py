"""Serving a run's queue to the browser, and keeping the labels in its folder.

That folder is the run's `home`: its own, or the one that all runs of `distgini nightly` share. Each label is
appended to a file there, the *journal*.
"""

import os
import secrets
import shlex
import sys
import threading
import webbrowser
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from dataclasses import dataclass
from typing import Any

from distgini.core import console
from distgini.core.console import pluralize
from distgini.core.errors import InputError
from distgini.labelling.session import LabellingSession
from distgini.labels.store import LabelStore
from distgini.options.stored_run import LabelOptions
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import Run
from distgini.runs.run_inputs import RunInputs
from distgini.storage.folder import JOURNAL
from distgini.storage.location import Location
from distgini.storage.lock import locked


@dataclass(frozen=True)
class Serving:
    """A server that listens on its port. It answers once its `listener.run` is called."""

    listener: Any
    url: str
    session: LabellingSession


def _open_browser(url: str) -> None:
    """Open the page if there is a display. Without one, Python would start a text browser here."""
    has_display = any(name in os.environ for name in ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER"))
    if has_display or sys.platform != "linux":
        threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()


def open_session(options: LabelOptions) -> LabellingSession:
    """Open a run with its labels, ready to hand out rows."""
    ranked = Run.open(Location.parse(options.run))
    rows = RankedRows(ranked, options.trust)
    inputs = RunInputs(rows, options.inputs, options.trust, options.text_column)
    random_share = ranked.random_share if options.random_share is None else options.random_share
    return LabellingSession(
        rows, inputs, LabelStore(ranked.home), random_share, options.margin or ranked.margin
    )


@contextmanager
def serving(options: LabelOptions, can_be_framed: bool = False) -> Iterator[Serving]:
    """Lock a run's labels, and make the server of its page. Print the page's address.

    With `can_be_framed`, a notebook may show the page in a frame.
    """
    from distgini.labelling import server  # Flask is slow to import, and most users of `Run` need none

    location = Location.parse(options.run)
    if location.scheme:
        raise InputError(f"{location}: labels are kept on a disk. Copy the run here, and label the copy.")
    journal = Run.open(location).home / JOURNAL
    token = secrets.token_urlsafe(24)
    advice = "Open the address that it printed; several tabs and people can share it."
    with locked(journal.parent, advice), closing(open_session(options)) as session:
        page = {"run": str(location), "labels": shlex.quote(str(journal.parent))}
        application = server.application(session, token, options.blind, page, can_be_framed)
        listener = server.listening(application, options.port)
        url = f"http://127.0.0.1:{listener.effective_port}/?token={token}"
        console.show(url)
        console.say(f"Each label is saved in {journal} as you give it. Ctrl-C stops the server.")
        if options.browser:
            _open_browser(url)
        yield Serving(listener, url, session)


def label_until_interrupted(options: LabelOptions) -> None:
    """Serve the page until Ctrl-C, and then say what has been labelled."""
    with serving(options) as page:
        with suppress(KeyboardInterrupt):
            page.listener.run()
        status = page.session.status("")
    home = page.session.rows.run.home
    label_folder = shlex.quote(str((home / JOURNAL).parent))
    totals = f"{pluralize(status['labelled'], 'label')}, {pluralize(status['mistakes'], 'mistake')}"
    console.say(f"\n{totals}. The next run in {home} uses them. Elsewhere, pass --labels {label_folder}")
