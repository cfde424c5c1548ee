"""What a notebook shows of a run: its rows, its report and its labelling page."""

import base64
import io
import secrets
import sys
import threading
from collections.abc import Callable
from contextlib import ExitStack
from typing import Any, cast

import pandas as pd
from PIL import Image

from distgini.api import drawn_regions
from distgini.core import console
from distgini.options.stored_run import LabelOptions
from distgini.report import cards
from distgini.workflows.label import serving

_THUMBNAIL_SIDE = 128


def views() -> Any:
    """Return the macros of notebook.html, which escape every text that they are given."""
    return cast(Any, cards.templates().get_template("notebook.html").module)


def _thumbnail_url(image: Image.Image) -> str:
    thumbnail, content = image.copy(), io.BytesIO()
    thumbnail.thumbnail((_THUMBNAIL_SIDE, _THUMBNAIL_SIDE))
    thumbnail.save(content, "PNG")
    return f"data:image/png;base64,{base64.b64encode(content.getvalue()).decode()}"


def _drawing_of(cell: Any) -> Callable[[], str] | None:
    return (lambda: str(views().picture(_thumbnail_url(cell)))) if isinstance(cell, Image.Image) else None


class RowsFrame(pd.DataFrame):
    """A data frame that a notebook shows with its whole texts, its images, and any boxes or spans on them."""

    @property
    def _constructor(self) -> type["RowsFrame"]:
        return RowsFrame

    def _repr_html_(self) -> str | None:
        # pandas escapes every cell, so each drawn one goes through it as a word that no user's text holds.
        drawings: dict[str, Callable[[], str]] = {}

        def to_word(draw: Callable[[], str]) -> str:
            word = secrets.token_hex(16)
            drawings[word] = draw
            return word

        plain = pd.DataFrame(self).copy()
        drawn = drawn_regions.columns(plain, self.attrs.get(drawn_regions.CLASSES, ()), views())
        if "image" in plain and "image" not in drawn:
            drawn["image"] = [_drawing_of(cell) for cell in plain["image"]]
        for title, draws in drawn.items():
            cells = zip(draws, plain[title], strict=True)
            plain[title] = pd.Series(
                [to_word(draw) if draw else cell for draw, cell in cells], plain.index, object
            )
        with pd.option_context("display.max_colwidth", None):
            table = plain._repr_html_()
        if table is None:  # the user has turned pandas' HTML off
            return None
        for word, draw in drawings.items():
            if word in table:  # pandas shows only the first and the last of many rows
                table = table.replace(word, draw())
        return str(views().rows(table))


class Report:
    """A run's report.html, which a notebook shows in a frame. `path` is the file."""

    def __init__(self, path: str, page: str, note: str) -> None:
        self.path = path
        self._page = page
        self._note = note

    def __repr__(self) -> str:
        return f"<Report: {self.path}>"

    def _repr_html_(self) -> str:
        # Without a base of its own, a link to a section would load the notebook into the frame.
        page = self._page.replace("<head>", '<head><base href="about:srcdoc">', 1)
        return str(views().report(page, self._note))


class LabellingPage:
    """The labelling page, served at `url` until `stop` is called or Python ends. A notebook shows it."""

    def __init__(self, options: LabelOptions) -> None:
        self._cleanup = ExitStack()
        is_interactive = hasattr(sys, "ps1")
        with console.quiet(is_interactive):  # where Ctrl-C does not stop it, as the message would say
            page = self._cleanup.enter_context(serving(options, can_be_framed=True))
        self._server, self.url = page.listener, page.url
        # A script waits for Ctrl-C at its end, so that the page outlives it.
        self._thread = threading.Thread(target=self._server.run, daemon=is_interactive)
        self._thread.start()

    def stop(self) -> None:
        if self._thread.is_alive():
            from distgini.labelling import server

            server.stop(self._server)
            self._thread.join()
        self._cleanup.close()
        self._server = None  # which holds all of the run's rows

    def __enter__(self) -> "LabellingPage":
        return self

    def __exit__(self, *_: object) -> None:
        self.stop()

    def __repr__(self) -> str:
        return self.url

    def _repr_html_(self) -> str:
        return str(views().labelling_page(self.url, self._thread.is_alive()))


_pages_by_folder: dict[str, LabellingPage] = {}


def serve_page(folder: str, options: LabelOptions) -> LabellingPage:
    """Serve a folder's page in place of any earlier one, to which a notebook may hold no reference."""
    if earlier := _pages_by_folder.pop(folder, None):
        earlier.stop()
    _pages_by_folder[folder] = LabellingPage(options)
    return _pages_by_folder[folder]
