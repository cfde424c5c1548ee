"""`distgini label`: serve a run's queue to the browser, and keep the labels in its folder."""

import os
import secrets
import shlex
import sys
import threading
import webbrowser
from collections.abc import Iterator
from contextlib import closing, contextmanager, suppress
from typing import TYPE_CHECKING, Any

from distgini.core import console
from distgini.core.console import pluralize
from distgini.core.errors import InputError
from distgini.labels.store import LabelStore
from distgini.options.stored_run import LabelOptions
from distgini.runs.ranked_rows import RankedRows
from distgini.runs.run import Run
from distgini.runs.run_inputs import RunInputs
from distgini.storage.folder import JOURNAL
from distgini.storage.location import Location
from distgini.storage.lock import locked

if TYPE_CHECKING:
    from distgini.labelling.session import LabellingSession


def _open_browser(url: str) -> None:
    """Open the page if there is a display.

    Without one, Python would start a text browser in this terminal.
    """
    if sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"} & os.environ.keys():
        threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()


def open_session(options: LabelOptions) -> "LabellingSession":
    """Open a run with its labels, ready to hand out rows."""
    from distgini.labelling.session import LabellingSession

    ranked = Run.open(Location.parse(options.run))
    rows = RankedRows(ranked, options.trust)
    inputs = RunInputs(rows, options.inputs, options.trust, options.text_column)
    random_share = ranked.random_share if options.random_share is None else options.random_share
    return LabellingSession(
        rows, inputs, LabelStore(ranked.home), random_share, options.margin or ranked.margin
    )


@contextmanager
def serving(options: LabelOptions) -> Iterator[tuple[Any, str, "LabellingSession"]]:
    """Yield a server that listens and has yet to `run`, the page's address, and the session behind it."""
    from distgini.labelling import server

    location = Location.parse(options.run)
    if location.scheme:
        raise InputError(f"{location}: labels are kept on a disk. Copy the run here, and label the copy.")
    journal = Run.open(location).home / JOURNAL
    token = secrets.token_urlsafe(24)
    advice = "Open the address that it printed; several tabs and people can share it."
    with locked(journal.parent, advice), closing(open_session(options)) as session:
        page = {"run": str(location), "labels": shlex.quote(str(journal.parent))}
        listener = server.listening(server.application(session, token, options.blind, page), options.port)
        console.show(url := f"http://127.0.0.1:{listener.effective_port}/?token={token}")
        console.say(f"Each label is saved in {journal} as you give it. Ctrl-C stops the server.")
        if options.browser:
            _open_browser(url)
        yield listener, url, session


def run(options: LabelOptions) -> None:
    with serving(options) as (listener, _, session):
        with suppress(KeyboardInterrupt):
            listener.run()
        status = session.status("")
    home = session.rows.run.home
    label_folder = shlex.quote(str((home / JOURNAL).parent))
    totals = f"{pluralize(status['labelled'], 'label')}, {pluralize(status['mistakes'], 'mistake')}"
    console.say(f"\n{totals}. The next run in {home} uses them. Elsewhere, pass --labels {label_folder}")
