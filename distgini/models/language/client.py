"""One request to a server with OpenAI's Chat Completions API, tried again where that can help."""

import json
import os
import random
import threading
import time
from contextlib import suppress
from typing import Any

import openai

from distgini.core import console
from distgini.core.errors import InputError, RunError, one_line
from distgini.core.logprobs import Answer, NoAnswer, NoLogprobs, describe_error, read_answer
from distgini.models.prompt import Server

_KEY_VARIABLE = "OPENAI_API_KEY"
_MOST_TOKENS = 16  # of an answer: enough for a class's name within quotes or JSON
_MOST_CANDIDATES, _FEW_CANDIDATES = 20, 5  # for each token: OpenAI's limit, and that of stricter servers
_TIMEOUT_SECONDS = 300
_TRIES, _TRIES_IF_LIMITED = 4, 9  # after a fault of the server or the network, and after status 429
FIRST_WAIT_SECONDS, _LONGEST_WAIT_SECONDS = 0.25, 120
_STATUSES_OF_OUTAGE = (408, 429, 502, 503, 504)


class Unavailable(NoAnswer):
    """The server cannot be reached, or has no capacity. That is no fault of the row."""


def _asked_wait(error: openai.APIStatusError) -> float:
    """Return the seconds for which the server has asked to be left alone, or 0."""
    with suppress(ValueError):
        return max(0.0, float(error.response.headers.get("retry-after", 0)))
    return 0.0


def _own_wait(n_tries: int) -> float:
    """Return a wait that doubles with each try. It is a little random, so that threads spread out."""
    return float(FIRST_WAIT_SECONDS * 2 ** (n_tries - 1) * random.uniform(1, 1.25))


class Client:
    """Asks one server. Several threads may share it, and then all of them wait after a status 429."""

    def __init__(self, server: Server) -> None:
        self._server = server
        self._key = os.environ.get(_KEY_VARIABLE, "").strip()
        if not (self._key.isascii() and self._key.isprintable()):
            raise InputError(f"${_KEY_VARIABLE} has a line break or another character that no key has.")
        # The library's own retries are off, since they would hold back only the thread that was refused.
        self._api = openai.OpenAI(
            base_url=server.base_url, api_key=self._key or "none", max_retries=0, timeout=_TIMEOUT_SECONDS
        )
        self._settings: dict[str, Any] = {
            "max_tokens": _MOST_TOKENS,
            "temperature": 0,
            "logprobs": True,
            "top_logprobs": _MOST_CANDIDATES,
        }
        self._settings_lock = threading.Lock()
        self._are_settings_proven = False  # the server has taken a request with them
        self._paused_until = 0.0
        self._is_stopped = threading.Event()

    def stop(self) -> None:
        """Send nothing more. Requests that are under way still get their answers."""
        self._is_stopped.set()

    def close(self) -> None:
        self._api.close()

    def _without_key(self, message: str) -> str:
        return message.replace(self._key, "[the key]") if self._key else message

    def _message(self, error: openai.APIStatusError) -> str:
        """Return what the server has said. The key is removed before that is shortened."""
        body = self._without_key(error.response.text)
        with suppress(ValueError):
            body = json.loads(body)
        return describe_error(body)

    def _adapt_settings(self, sent: dict[str, Any], message: str) -> bool:
        """Change a setting that the server has refused. Return whether they now differ from `sent`."""
        with self._settings_lock:
            if self._settings is not sent:  # another thread has changed them
                return True
            if self._are_settings_proven:
                return False
            if "max_completion_tokens" in message and "max_tokens" in sent:
                others = {name: value for name, value in sent.items() if name != "max_tokens"}
                self._settings = others | {"max_completion_tokens": _MOST_TOKENS}
            elif "logprobs" in message.lower() and sent["top_logprobs"] > _FEW_CANDIDATES:
                self._settings = sent | {"top_logprobs": _FEW_CANDIDATES}
            return self._settings is not sent

    def _refuse_hopeless(self, error: openai.APIStatusError, message: str) -> None:
        """End the run for an error that every other row would get too."""
        url = self._server.base_url
        if error.status_code == 401:  # whose message may quote a part of the key
            state = "has refused the key in" if self._key else "needs a key. Put it in"
            raise InputError(f"{url} {state} ${_KEY_VARIABLE}.") from None
        if error.status_code in (404, 405):
            raise InputError(
                f"{url} has no chat model {self._server.model_name!r} ({message}). Check that name, and "
                "--base-url, which usually ends in /v1."
            ) from None
        if error.status_code == 402 or "insufficient_quota" in (error.code, error.type):
            raise RunError(
                f"{url} says that the account has no credit left ({message}). The answers so far are stored, "
                "and the same command resumes the run."
            ) from None

    def _wait_for_turn(self, not_before: float) -> None:
        while (seconds := max(not_before, self._paused_until) - time.monotonic()) > 0:
            if self._is_stopped.wait(seconds):
                break
        if self._is_stopped.is_set():
            raise Unavailable("the run has ended")

    def _send(self, prompt: str, settings: dict[str, Any]) -> Answer:
        response = self._api.chat.completions.with_raw_response.create(
            model=self._server.model_name, messages=[{"role": "user", "content": prompt}], **settings
        )
        self._are_settings_proven = True
        try:
            body = json.loads(response.http_response.text)
        except ValueError:
            raise NoAnswer("the server's response is not JSON") from None
        if isinstance(body, dict) and body.get("error"):  # some gateways report a failure with status 200
            raise NoAnswer(
                f"the request failed: {describe_error(self._without_key(json.dumps(body['error'])))}"
            )
        return read_answer(body)

    def ask(self, prompt: str) -> Answer:
        """Return the model's answer, or raise `NoAnswer` with the reason."""
        n_tries, not_before = 0, 0.0
        while True:
            self._wait_for_turn(not_before)
            n_tries += 1
            settings = self._settings
            try:
                return self._send(prompt, settings)
            except openai.APIConnectionError as error:
                cause = self._without_key(one_line(error.__cause__ or error))
                if n_tries >= _TRIES:
                    raise Unavailable(f"the server cannot be reached ({cause})") from None
                not_before = time.monotonic() + _own_wait(n_tries)
            except openai.APIStatusError as error:
                not_before = self._time_of_next_try(error, settings, n_tries)

    def _time_of_next_try(self, error: openai.APIStatusError, sent: dict[str, Any], n_tries: int) -> float:
        """Return when a refused request may be sent again, or raise if it is not to be."""
        status, message = error.status_code, self._message(error)
        self._refuse_hopeless(error, message)
        if status not in _STATUSES_OF_OUTAGE and self._adapt_settings(sent, message):
            return 0.0
        reason = f"the request failed with status {status}: {message}"
        if "logprobs" in message.lower() and not self._are_settings_proven:
            raise NoLogprobs(reason) from None
        if status < 500 and status not in _STATUSES_OF_OUTAGE:
            raise NoAnswer(reason) from None
        if n_tries >= (_TRIES_IF_LIMITED if status == 429 else _TRIES):
            raise (Unavailable if status in _STATUSES_OF_OUTAGE else NoAnswer)(reason) from None

        seconds = min(max(_asked_wait(error), _own_wait(n_tries)), _LONGEST_WAIT_SECONDS)
        if status == 429:
            if not self._paused_until:
                console.say("The server limits the rate of requests, so they are held back for a while.")
            self._paused_until = max(self._paused_until, time.monotonic() + seconds)
        return time.monotonic() + seconds
