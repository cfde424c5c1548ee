"""The labelling page and its API. It answers only requests that come over loopback and carry the token."""

import logging
import secrets
from collections.abc import Callable
from contextlib import suppress
from typing import Annotated, Any, cast
from urllib.parse import urlsplit

import numpy as np
import waitress
from flask import Flask, Response, abort, jsonify, request
from pydantic import BaseModel, Field, ValidationError
from werkzeug.exceptions import HTTPException

from distgini.core.errors import InputError, one_line
from distgini.core.types import UNKNOWN
from distgini.findings.results import as_csv
from distgini.findings.slices import PREDICTED
from distgini.labelling import card_entries
from distgini.labelling.review import Query
from distgini.labelling.session import Change, Focus, LabellingSession
from distgini.report import cards

_MAX_BYTES = 1 << 16
_MAX_BYTES_WITH_REGIONS = 1 << 23  # a label may list thousands of boxes, and a grid saves many labels
_SHARP_SIDE = 4096  # in pixels, of a picture that somebody has zoomed in on
_LOOPBACK = ("127.0.0.1", "localhost", "::1")


class _Request(BaseModel):
    tab: Annotated[str, Field(min_length=1, max_length=64)]  # the name that a browser tab gives itself
    count: Annotated[int, Field(ge=1, le=100)] = 1
    # The index of a group of mistakes, or of a slice of the rows, from which the tab wants more rows.
    like: Annotated[int, Field(ge=0)] | None = None
    slice: Annotated[int, Field(ge=0)] | None = None
    mistakes: bool = False  # the results are to hold only the mistakes
    large: bool = True  # the size of the pictures
    labels: Annotated[list[Change], Field(max_length=200)] = []
    in_review: bool = False  # the labels were given in the list of all answers
    query: Query | None = None  # for a new list of answers
    start: Annotated[int, Field(ge=0)] = 0  # the position in that list
    row: Annotated[int, Field(ge=0)] = 0  # whose picture is wanted
    idle: bool = False  # nobody has used the tab since its last request


def _check_request(token: str) -> None:
    """Refuse other hosts (DNS rebinding), other origins, and requests without the token."""
    is_loopback = urlsplit(f"//{request.host}").hostname in _LOOPBACK  # any port: a tunnel may change it
    is_own_origin = request.headers.get("Origin") in (None, f"http://{request.host}")
    if not (is_loopback and is_own_origin):
        abort(403, "This server answers only its own page, on loopback.")
    sent_token = request.headers.get("X-Token") or request.args.get("token", "")
    if not secrets.compare_digest(sent_token.encode(), token.encode()):
        abort(403, "This address is old or incomplete. Open the one that distgini label printed last.")


def _error_response(error: Exception) -> tuple[Response | str, int]:
    if isinstance(error, HTTPException) and request.method == "GET":  # a person has opened the address
        page = cards.templates("distgini.labelling").get_template("refused.html")
        return page.render(reason=error.description), error.code or 400
    if isinstance(error, HTTPException):
        return jsonify(error=error.description), error.code or 400
    if isinstance(error, OSError):
        advice = "Earlier labels are safe. Make room, and label the row again."
        return jsonify(error=f"The labels could not be written: {one_line(error)}. {advice}"), 507
    return jsonify(error=one_line(error)), 400


def _notes(session: LabellingSession, blind: bool) -> list[str]:
    notes = []
    if not session.rows.parts:  # the files of the model's outputs
        notes.append("This run's outputs are gone, so only its predictions show. Run it again to get more.")
    if session.inputs.dataset is None:
        notes.append("This run ranked saved outputs. To see the rows, give them to distgini label --inputs.")
    task = session.rows.task
    if task.rule and task.thresholds and not blind:
        notes.append(
            f"The prediction is {task.rule.describe(task.classes.titles, task.thresholds_apply_to)}."
        )
    return notes


def application(
    session: LabellingSession, token: str, blind: bool, page: dict[str, Any], can_be_framed: bool = False
) -> Flask:
    """Build the web application. `page` fills its template. With `blind`, no prediction leaves the server.

    With `can_be_framed` another page, such as a notebook, may show it in a frame. A notebook's origin can be
    any, so none is named. Only a page that knows the token can load it, and none can read it.
    """
    app = Flask(__name__, static_folder=None)
    rows, editor = session.rows, session.editor
    nonce = secrets.token_urlsafe()
    data = {
        "task": rows.task.name,
        "classes": rows.task.classes.titles,
        "accuracyName": editor.accuracy_name,
        "blind": blind,
        **editor.settings,
    }
    templates = cards.templates("distgini.labelling")
    macros = cast(Any, templates.get_template("parts.html").module)
    policy = (
        f"default-src 'none'; img-src data:; connect-src 'self'; script-src 'nonce-{nonce}'; "
        f"style-src 'nonce-{nonce}'"
    )
    if not can_be_framed:
        policy += "; frame-ancestors 'none'"
    app.config["MAX_CONTENT_LENGTH"] = _MAX_BYTES_WITH_REGIONS if rows.task.has_regions else _MAX_BYTES
    app.before_request(lambda: _check_request(token))
    for kind in (HTTPException, OSError, InputError, ValidationError):
        app.register_error_handler(kind, _error_response)

    @app.after_request
    def add_security_headers(response: Response) -> Response:
        response.headers["Content-Security-Policy"] = policy
        response.headers["Cache-Control"] = "no-store"
        response.headers["Referrer-Policy"] = "same-origin"
        response.headers["X-Content-Type-Options"] = "nosniff"
        return response

    @app.get("/")
    def index() -> str:
        template = templates.get_template("label.html")
        return template.render(page, nonce=nonce, notes=_notes(session, blind), rows=len(rows), data=data)

    def render(entries: list[dict[str, Any]]) -> str:
        return "".join(macros.card(entry, data, whole=True) for entry in entries)

    def next_cards(call: _Request) -> dict[str, Any]:
        side = editor.sides.large if call.large else editor.sides.grid
        handed_out, has_more = session.hand_out(call.tab, call.count, Focus(call.like, call.slice), side)
        entries = [card_entries.entry(session, card, blind) for card in handed_out]
        return {"cards": render(entries), "rows": [card.run_index for card in handed_out], "like": has_more}

    def review(call: _Request) -> dict[str, Any]:
        if blind and call.query and call.query.tells_predictions:
            abort(403, "That filter would tell the predictions, which --blind hides.")
        listed, total = session.list_answers(
            call.tab, call.query, call.start, call.count, editor.sides.review
        )
        to_page = editor.to_blind_page if blind else editor.to_page
        return {
            "cards": render([card_entries.review_entry(session, card, blind) for card in listed]),
            "rows": [card.run_index for card in listed],
            "labels": [None if card.label == UNKNOWN else to_page(card.label) for card in listed],
            "unsure": [card.is_unsure for card in listed],
            "total": total,
        }

    def review_slices(_call: _Request) -> dict[str, Any]:
        values_by_column = session.review.slices()
        if blind:
            del values_by_column[PREDICTED]
        return {"columns": list(values_by_column.items())}

    def sharp_picture(call: _Request) -> dict[str, Any]:
        picture = session.preview_again(call.tab, call.row, _SHARP_SIDE).picture
        return {"picture": picture and cards.data_url(picture)}

    def keys_and_labels(run_indexes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        return rows.predictions.key[run_indexes], session.answers.labels[run_indexes]

    def mistake_groups(call: _Request) -> dict[str, Any]:
        groups = [] if blind else session.mistake_groups(call.tab)
        previews = {
            row: editor.illustrated(preview, int(rows.predictions.key[row]))
            for row, preview in session.inputs.previews(
                cards.example_rows(groups), editor.sides.example
            ).items()
        }
        described = cards.groups(groups, rows.task, previews, rows.id_of, keys_and_labels)
        return {"groups": macros.mistake_groups(described, True)}

    def slices(call: _Request) -> dict[str, Any]:
        return {"slices": "" if blind else macros.slice_table(*session.slices(call.tab), True)}

    def results(call: _Request) -> dict[str, Any]:
        if blind:
            abort(403, "The results hold the predictions, which --blind hides. Use distgini export.")
        return {"csv": as_csv(session.results(call.mistakes))}

    handlers: dict[str, Callable[[_Request], dict[str, Any] | None]] = {
        "next": next_cards,
        "picture": sharp_picture,
        "groups": mistake_groups,
        "slices": slices,
        "results": results,
        "labels": lambda call: session.store(call.tab, call.labels, call.in_review),
        "review": review,
        "review_slices": review_slices,
        "release": lambda call: session.release(call.tab),
        "status": lambda call: None,
    }

    @app.post(f"/api/<any({', '.join(handlers)}):name>")
    def answer(name: str) -> Response:
        call = _Request.model_validate_json(request.get_data())
        if not call.idle:
            session.note_use(call.tab)
        return jsonify((handlers[name](call) or {}) | {"status": session.status(call.tab)})

    return app


def stop(listener: Any) -> None:
    """From another thread, make a server's `run` return."""
    # If a request has just woken the server, it may close its trigger before the trigger has been pulled.
    with suppress(OSError):
        listener.trigger.pull_trigger(lambda: waitress.wasyncore.close_all(listener._map))
    listener.task_dispatcher.shutdown()


def listening(app: Flask, port: int) -> Any:
    """Create a server on loopback that has yet to `run`. Its port is `effective_port`."""
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    try:
        return waitress.create_server(
            app,
            host="127.0.0.1",
            port=port,
            max_request_body_size=2 * app.config["MAX_CONTENT_LENGTH"],
            max_request_header_size=_MAX_BYTES,
            ident=None,
        )
    except OSError as error:
        raise InputError(
            f"Cannot listen on port {port} ({one_line(error)}). Choose another --port."
        ) from error
