"""What makes a classifier of a language model: its prompt, its classes, and any server that runs it."""

import re
from collections.abc import Sequence
from dataclasses import dataclass

PLACES = ("{text}", "{text_pair}")  # in a prompt, for a row's first and second text
_ANY_PLACE = re.compile("|".join(map(re.escape, PLACES)))


@dataclass(frozen=True)
class Prompt:
    template: str
    classes: tuple[str, ...]  # the answers among which the model chooses

    def fill(self, texts: Sequence[str]) -> str:
        """Put a row's texts in their places. This takes one pass, so a text's own braces stay."""
        by_place = dict(zip(PLACES, texts, strict=False))
        return _ANY_PLACE.sub(lambda place: by_place.get(place[0], ""), self.template)


@dataclass(frozen=True)
class Server:
    """An API like OpenAI's. Its key is no field, so that it is never stored or sent with a model."""

    base_url: str
    model_name: str
    concurrency: int  # the most requests at a time
    checks_answers: bool = False  # whether a run asks again about a few rows whose answers are stored
