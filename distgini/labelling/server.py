"""The labelling page and its few calls, for whoever has the token and comes by way of loopback."""

import logging
import secrets
from collections.abc import Callable
from typing import Annotated, Any, cast
from urllib.parse import urlsplit

import numpy as np
import waitress
from flask import Flask, Response, abort, jsonify, request
from pydantic import BaseModel, Field, ValidationError
from werkzeug.exceptions import HTTPException

from distgini.core.errors import InputError, one_line
from distgini.labelling.desk import LARGE_SIDE, Change, Desk
from distgini.report import cards

_MOST_BYTES = 1 << 16
_SMALL_SIDE = 192
_LOOPBACK = ("127.0.0.1", "localhost", "::1")


class _Call(BaseModel):
    tab: Annotated[str, Field(min_length=1, max_length=64)]
    count: Annotated[int, Field(ge=1, le=100)] = 1
    like: Annotated[int, Field(ge=0)] | None = None
    large: bool = True
    labels: Annotated[list[Change], Field(max_length=200)] = []


def _check(token: str) -> None:
    """Any port will do, since an SSH tunnel may use another. A name that is not loopback is DNS rebinding."""
    origin = request.headers.get("Origin")
    if urlsplit(f"//{request.host}").hostname not in _LOOPBACK or origin not in (
        None,
        f"http://{request.host}",
    ):
        abort(403, "This server answers only its own page, on loopback.")
    given = request.headers.get("X-Token") or request.args.get("token", "")
    if not secrets.compare_digest(given.encode(), token.encode()):
        abort(403, "The token is missing or old. Open the address that distgini label printed last.")


def _refusal(error: Exception) -> tuple[Response, int]:
    if isinstance(error, HTTPException):
        return jsonify(error=error.description), error.code or 400
    if isinstance(error, OSError):
        return jsonify(
            error=(
                f"The disk refused: {one_line(error)}. Earlier labels are safe. Make room, and label the "
                "row again."
            )
        ), 507
    return jsonify(error=one_line(error)), 400


def application(desk: Desk, token: str, blind: bool, page: dict[str, Any]) -> Flask:
    """With `blind`, no prediction leaves the server."""
    app = Flask(__name__, static_folder=None)
    run = desk.run
    nonce = secrets.token_urlsafe()
    classes = run.classes.titles
    parts = cast(Any, cards.templates().get_template("parts.html").module)
    app.config["MAX_CONTENT_LENGTH"] = _MOST_BYTES
    app.before_request(lambda: _check(token))
    for kind in (HTTPException, OSError, InputError, ValidationError):
        app.register_error_handler(kind, _refusal)

    @app.after_request
    def protect(response: Response) -> Response:
        own = f"'nonce-{nonce}'"
        response.headers["Content-Security-Policy"] = (
            f"default-src 'none'; img-src data:; connect-src 'self'; script-src {own}; style-src {own}; "
            "frame-ancestors 'none'"
        )
        response.headers.update(
            {
                "Cache-Control": "no-store",
                "Referrer-Policy": "same-origin",
                "X-Content-Type-Options": "nosniff",
            }
        )
        return response

    @app.get("/")
    def index() -> str:
        data = {"classes": classes, "blind": blind}
        return (
            cards.templates()
            .get_template("label.html")
            .render(page, nonce=nonce, notes=run.notes, rows=len(run.rows), data=data)
        )

    def next_cards(call: _Call) -> dict[str, Any]:
        taken, has_alike = desk.take(call.tab, call.count, call.like)
        shown = run.previews(
            np.array([place for place, _ in taken], int), LARGE_SIDE if call.large else _SMALL_SIDE
        )
        rows = [
            {
                "row": place,
                "id": run.id_of(place),
                "preview": shown.get(place),
                "random": is_random,
                "choices": [] if blind else run.likeliest(place),
            }
            for place, is_random in taken
        ]
        return {
            "cards": "".join(parts.card(row, classes) for row in rows),
            "rows": [place for place, _ in taken],
            "like": has_alike,
        }

    def groups(call: _Call) -> dict[str, Any]:
        found = [] if blind else desk.groups(call.tab)
        shown = run.previews(cards.example_rows(found), _SMALL_SIDE)
        return {"groups": parts.mistake_groups(cards.groups(found, classes, shown, run.id_of), True)}

    calls: dict[str, Callable[[_Call], dict[str, Any] | None]] = {
        "next": next_cards,
        "groups": groups,
        "labels": lambda call: desk.store(call.tab, call.labels),
        "release": lambda call: desk.release(call.tab),
        "status": lambda call: None,
    }

    @app.post(f"/api/<any({', '.join(calls)}):name>")
    def answer(name: str) -> Response:
        call = _Call.model_validate_json(request.get_data())
        return jsonify((calls[name](call) or {}) | {"status": desk.status(call.tab)})

    return app


def listening(app: Flask, port: int) -> Any:
    """A server on loopback that has yet to `run`. Its port is `effective_port`."""
    logging.getLogger("waitress.queue").setLevel(logging.ERROR)
    try:
        return waitress.create_server(
            app,
            host="127.0.0.1",
            port=port,
            max_request_body_size=2 * _MOST_BYTES,
            max_request_header_size=_MOST_BYTES,
            ident=None,
        )
    except OSError as error:
        raise InputError(
            f"Cannot listen on port {port} ({one_line(error)}). Choose another --port."
        ) from error
