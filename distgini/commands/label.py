"""`distgini label`: serve a run's queue to the browser, and keep the labels in its folder."""

import os
import secrets
import shlex
import sys
import threading
import webbrowser
from contextlib import closing, suppress
from typing import Annotated

from pydantic import Field

from distgini.commands.options import FilePath, Number, Options, Paths, Whole, option
from distgini.core import console
from distgini.core.errors import InputError
from distgini.storage.folder import JOURNAL
from distgini.storage.location import Location
from distgini.storage.lock import locked
from distgini.storage.shards import Cache
from distgini.storage.workspace import LATEST, finished_run


class LabelOptions(Options):
    run: FilePath = option(..., "PATH", "A run folder, or a nightly workspace.")
    port: Annotated[Whole, Field(ge=0, le=65535)] = option(0, "N", "On loopback. Default: any free one.")
    blind: bool = option(False, "", "Never show the prediction, so that it cannot sway the labeller.")
    random_share: Annotated[Number, Field(ge=0, le=1)] | None = option(
        None, "F", "Of the rows shown, for the estimate. Default: the run's."
    )
    inputs: Paths = option((), "PATH", "The pool, if it has moved, or the run ranked saved outputs.")
    browser: bool = option(True, "", "Open the page in a browser, where there is one.")
    trust: bool = option(False, "", "Let pickles run code.")


def _home(location: Location) -> Location:
    """A night's labels belong to its workspace, since the night itself is pruned."""
    if location.scheme:
        raise InputError(f"{location}: labels are kept on a disk. Copy the run here, and label the copy.")
    is_night = location.parent.name == "runs" and (location.parent.parent / LATEST).exists()
    return location.parent.parent if is_night else location


def _open_browser(url: str) -> None:
    """Without a display, Python would start a text browser in this terminal."""
    if sys.platform != "linux" or {"DISPLAY", "WAYLAND_DISPLAY", "BROWSER"} & os.environ.keys():
        threading.Thread(target=webbrowser.open, args=(url,), daemon=True).start()


def run(options: LabelOptions) -> None:
    from distgini.labelling import server
    from distgini.labelling.desk import Desk
    from distgini.labelling.run import StoredRun

    home = _home(location := Location.parse(options.run))
    folder = finished_run(location)
    journal = home / JOURNAL
    token = secrets.token_urlsafe(24)
    folder.cache = Cache(home / "shards")
    stored = StoredRun(folder, options.inputs, options.trust)
    labels = shlex.quote(str(journal.parent))
    share = (
        stored.summary["settings"]["random_share"] if options.random_share is None else options.random_share
    )
    advice = "Open the address that it printed; several tabs and people can share it."
    with locked(journal.parent, advice), closing(Desk(stored, journal, share)) as desk:
        app = server.application(desk, token, options.blind, {"run": str(location), "labels": labels})
        listener = server.listening(app, options.port)
        console.show(url := f"http://127.0.0.1:{listener.effective_port}/?token={token}")
        console.say(f"Each label is saved in {journal} as you give it. Ctrl-C stops the server.")
        if options.browser:
            _open_browser(url)
        with suppress(KeyboardInterrupt):
            listener.run()
        status = desk.status("")
    found = (
        f"{console.counted(status['labelled'], 'label')}, {console.counted(status['mistakes'], 'mistake')}"
    )
    console.say(f"\n{found}. The next run takes them as --labels {labels}")
