"""Reading a language model's answer, with its log-probabilities, from the JSON in which APIs give it.

An *answer* is a list of steps, one for each token that the model wrote. A step also has the likeliest tokens
that the model could have written instead, which APIs call `top_logprobs`.
"""

import math
from typing import Any, NamedTuple

_LARGEST_LOGPROB = 0.01  # rounding may put a sure token slightly above 0
_REASON_LENGTH = 300


class Token(NamedTuple):
    content: bytes  # in UTF-8. A token may hold only a part of a character
    logprob: float


class Step(NamedTuple):
    written: Token | None  # None if the answer gives only the candidates for its first token
    others: list[Token]


Answer = list[Step]


class NoAnswer(Exception):
    """A record holds no usable answer. The message says why."""


class NoLogprobs(NoAnswer):
    """The model has answered, but without the log-probabilities of other tokens."""


def _token(text: str, logprob: Any, utf_8: list[int] | None = None) -> Token:
    value = -math.inf if logprob is None else float(logprob)  # JSON has no −∞, so some servers write null
    if not value <= _LARGEST_LOGPROB:
        raise NoAnswer(f"{text!r} has the log-probability {value:g}, but those are at most 0")
    return Token(bytes(utf_8) if utf_8 else text.encode(errors="replace"), value)


def _listed_token(entry: dict[str, Any]) -> Token:
    return _token(entry["token"], entry["logprob"], entry.get("bytes"))


def _tokens(candidates: Any) -> list[Token]:
    """Read candidates that come as {token: logprob}, or as a list of objects with those two keys."""
    if isinstance(candidates, dict):
        return [_token(text, logprob) for text, logprob in candidates.items()]
    return [_listed_token(entry) for entry in candidates or ()]


def _step(written: Token, candidates: Any) -> Step:
    """Make a step. The candidates normally include the written token, which must not count twice."""
    others = _tokens(candidates)
    same = [token for token in others if token.content == written.content]
    if same:
        others.remove(min(same, key=lambda token: abs(token.logprob - written.logprob)))
    return Step(written, others)


def _steps(logprobs: Any) -> Answer:
    """Read the value of a key `logprobs`, in any of its forms."""
    if not logprobs:
        return []
    if isinstance(logprobs, list):
        if "top_logprobs" in logprobs[0]:
            return [_step(_listed_token(entry), entry["top_logprobs"]) for entry in logprobs]
        return [Step(None, _tokens(logprobs))]
    if "token_logprobs" in logprobs and not logprobs.get("content"):  # the Completions API
        written = map(_token, logprobs["tokens"], logprobs["token_logprobs"])
        return list(map(_step, written, logprobs.get("top_logprobs") or ()))
    if "content" in logprobs and not isinstance(logprobs["content"], float | int):  # Chat Completions
        return [_step(_listed_token(entry), entry.get("top_logprobs")) for entry in logprobs["content"] or ()]
    return [Step(None, _tokens(logprobs))]


def describe_error(error: Any) -> str:
    """Return the message of an API's error, on one line."""
    while isinstance(error, dict) and (inner := error.get("message") or error.get("error")):
        error = inner
    return " ".join(str(error).split())[:_REASON_LENGTH]


def _body(record: dict[str, Any]) -> dict[str, Any]:
    """Return the API's response within a line of a batch's output, or else the record itself."""
    response = record.get("response")
    body = (response.get("body") or response) if isinstance(response, dict) else record
    status = response.get("status_code", 200) if isinstance(response, dict) else 200
    error = record.get("error") or body.get("error")
    if status != 200:
        raise NoAnswer(f"the request failed with status {status}: {describe_error(error or body)}")
    if error:
        raise NoAnswer(f"the request failed: {describe_error(error)}")
    return body


def _text_and_logprobs(body: dict[str, Any]) -> tuple[Any, Any]:
    if "logprobs" in body or ("top_logprobs" in body and "output" not in body):
        logprobs = body.get("logprobs") or body.get("top_logprobs")
        return logprobs, logprobs
    if body.get("choices"):
        choice = body["choices"][0]
        message = choice.get("message") or {}
        thoughts = message.get("reasoning_content") or message.get("reasoning")
        if thoughts and not message.get("content"):
            raise NoAnswer("the model began to reason, and gave no answer. Turn its reasoning off")
        return message.get("content") or choice.get("text"), choice.get("logprobs")
    for item in body.get("output") or ():  # the Responses API
        if item.get("type") == "message":
            return item["content"][0].get("text"), item["content"][0].get("logprobs")
    return None, None


def read_answer(record: Any) -> Answer:
    """Return the answer in an API's response, a line of a batch's output, or an object with `logprobs`."""
    try:
        text, logprobs = _text_and_logprobs(_body(record))
        answer = _steps(logprobs)
    except (AttributeError, LookupError, TypeError, ValueError):
        raise NoAnswer("the answer is in no known form") from None
    if not answer and not text:
        raise NoAnswer("the answer is empty")
    if not any(step.others for step in answer):
        raise NoLogprobs("the answer has no log-probabilities of other tokens (top_logprobs)")
    return answer
