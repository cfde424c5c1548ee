"""The answers that a server has given to one prompt, kept so that none is paid for twice.

They lie in `answers/` of the run's folder, apart from the cache, and no run deletes them. Each is filed under
the *digest* of its row, a hash of the text, so it is found again wherever that text appears. The whole answer
is kept, and not only its classes' probabilities, so other --classes need no new requests either.
"""

import json
import os
import threading
import time
import uuid
from collections.abc import Iterator
from contextlib import suppress
from typing import Any

from distgini.core.logprobs import Answer, Step, Token
from distgini.models.prompt import Prompt, Server
from distgini.storage.location import Location
from distgini.storage.shards import fingerprint

_SUFFIX, _OUTDATED_SUFFIX = ".jsonl", ".outdated"
_UPLOAD_SECONDS = 2  # an object store cannot append, so it gets a new file at most this often
_LOWEST_LOGPROB = -9999.0  # as APIs write −∞, which JSON cannot hold


def _token_to_json(token: Token) -> list[Any]:
    return [token.content.decode(errors="surrogateescape"), max(token.logprob, _LOWEST_LOGPROB)]


def _token_from_json(stored: list[Any]) -> Token:
    text, logprob = stored
    return Token(text.encode(errors="surrogateescape"), float(logprob))


def _line(digest: int, answer: Answer) -> bytes:
    steps = [
        [written and _token_to_json(written), *map(_token_to_json, others)] for written, others in answer
    ]
    return json.dumps({"row": f"{digest:016x}", "steps": steps}, separators=(",", ":")).encode() + b"\n"


def _parse(line: bytes) -> tuple[int, Answer]:
    stored = json.loads(line)
    answer = [
        Step(written and _token_from_json(written), list(map(_token_from_json, others)))
        for written, *others in stored["steps"]
    ]
    return int(stored["row"], 16), answer


class AnswerStore:
    """A folder of JSON Lines files. Each run adds to a file of its own, and any thread may call `add`."""

    def __init__(self, run_folder: Location, server: Server, prompt: Prompt) -> None:
        self.location = (
            run_folder / "answers" / fingerprint(server.base_url, server.model_name, prompt.template)
        )
        self._lock = threading.Lock()
        self._local_file = self._new_file()
        self._unwritten: list[bytes] = []
        self._last_write = 0.0

    def _new_file(self) -> Location:
        return self.location / f"{uuid.uuid4().hex}{_SUFFIX}"

    def _files(self) -> list[Location]:
        return [self.location / name for name in self.location.children() if name.endswith(_SUFFIX)]

    def __iter__(self) -> Iterator[tuple[int, Answer]]:
        """Yield each stored answer with its row's digest. A line that a kill has cut short is passed over."""
        for file in self._files():
            with file.open() as lines:
                for line in lines:
                    with suppress(ValueError, LookupError, TypeError, AttributeError):
                        yield _parse(line)

    def add(self, digest: int, answer: Answer) -> None:
        with self._lock:
            self._unwritten.append(_line(digest, answer))
        if not self.location.scheme or time.monotonic() - self._last_write > _UPLOAD_SECONDS:
            self.flush()

    def flush(self) -> None:
        """Write the answers that are still only in memory."""
        with self._lock:
            if not self._unwritten:
                return
            if self.location.scheme:
                self._new_file().write(*self._unwritten)
            else:
                os.makedirs(self.location.path, exist_ok=True)
                with open(self._local_file.path, "ab") as file:
                    file.writelines(self._unwritten)
            self._unwritten = []
            self._last_write = time.monotonic()

    def set_aside(self) -> None:
        """Stop using all answers so far. Their files are renamed, and not deleted."""
        for file in self._files():
            file.move(self.location / (file.name.removesuffix(_SUFFIX) + _OUTDATED_SUFFIX))
