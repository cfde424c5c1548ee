"""The tokens of a language model's prompts, and of the classes with which it may answer.

A class has several *spellings*: with or without a capital and a leading space. A spelling may take several
tokens, and all but its last are its *path*, which the model has to be fed before it can score the last.
"""

import re
import threading
from collections.abc import Sequence
from typing import Any

import numpy as np

from distgini.core.errors import InputError
from distgini.models.prompt import Prompt

Tokens = tuple[int, ...]
_NO_LIMIT = 10**6  # a tokenizer without a limit gives a huge one
_EXAMPLE = ("one two", "three")


def _spellings(name: str) -> list[str]:
    cases = dict.fromkeys([name, name.lower(), name[:1].upper() + name[1:], name.capitalize(), name.title()])
    return [space + spelling for spelling in cases for space in ("", " ")]


def _begins(tokens: Tokens, start: Tokens) -> bool:
    return tokens[: len(start)] == start


class AnswerTokens:
    """Tokenises prompts, and knows each class's spellings as the tokens that would follow a prompt."""

    def __init__(self, tokenizer: Any, config: Any, prompt: Prompt, model_name: str) -> None:
        self._tokenizer, self._prompt, self._model_name = tokenizer, prompt, model_name
        self._has_encoder = bool(config.is_encoder_decoder)
        self._lock = threading.Lock()
        self.is_chat = bool(tokenizer.chat_template)
        added = [token.content for token in tokenizer.added_tokens_decoder.values() if token.special]
        special = sorted({*added, *tokenizer.all_special_tokens}, key=len, reverse=True)
        self._special = re.compile(
            "|".join(re.escape(token) for token in special if len(token) > 1) or "(?!)"
        )

        self.class_of = self._classes_by_spelling()
        limits = [
            getattr(config.get_text_config(), "max_position_embeddings", None),
            tokenizer.model_max_length,
        ]
        # A decoder's positions are its real limit. Its tokenizer may name a lower one that nothing enforces.
        self._most_tokens = next((limit for limit in limits if limit and limit < _NO_LIMIT), _NO_LIMIT)
        if not self._has_encoder:
            self._most_tokens -= max(map(len, self.class_of))
        if len(self._encode([("", "")])[0]) >= self._most_tokens:
            raise InputError(
                f"{model_name}: takes {self._most_tokens:,} tokens, which the prompt fills without any text. "
                "Shorten the prompt."
            )

    def _as_plain_text(self, text: str) -> str:
        """Break up with a space whatever would be read as a control token, such as the end of a turn."""
        return self._special.sub(lambda token: f"{token[0][0]} {token[0][1:]}", text)

    def _model_input(self, texts: Sequence[str]) -> str:
        """Return all that the model reads for a row: the prompt, within the chat template if there is one."""
        content = self._prompt.fill([self._as_plain_text(text) for text in texts])
        if not self.is_chat:
            return content
        rendered: str = self._tokenizer.apply_chat_template(
            [{"role": "user", "content": content}],
            tokenize=False,
            add_generation_prompt=True,
            enable_thinking=False,  # a model that can reason is to answer at once
        )
        return rendered

    def _encode(self, rows: Sequence[Sequence[str]]) -> list[list[int]]:
        inputs = [self._model_input(texts) for texts in rows]
        # A chat template writes the special tokens itself.
        encoded: list[list[int]] = self._tokenizer(inputs, add_special_tokens=not self.is_chat)["input_ids"]
        if self._has_encoder or self.is_chat:
            return encoded
        # Some tokenizers end every text, but a decoder is to go on with this one.
        end = self._tokenizer.eos_token_id
        return [tokens[:-1] if len(tokens) > 1 and tokens[-1] == end else tokens for tokens in encoded]

    def _tokens_of_answer(self, answer: str) -> Tokens:
        """Tokenise an answer as it would follow a prompt, since that can change a word's tokens."""
        before = "" if self._has_encoder else self._model_input(_EXAMPLE)
        start, whole, alone = map(
            tuple, self._tokenizer([before, before + answer, answer], add_special_tokens=False)["input_ids"]
        )
        return whole[len(start) :] if _begins(whole, start) else alone

    def _classes_by_spelling(self) -> dict[Tokens, int]:
        names, unknown = self._prompt.classes, self._tokenizer.unk_token_id
        class_of: dict[Tokens, int] = {}
        for index, name in enumerate(names):
            spellings = [self._tokens_of_answer(spelling) for spelling in _spellings(name)]
            spellings = [tokens for tokens in spellings if tokens and unknown not in tokens]
            if not spellings:
                raise InputError(
                    f"{self._model_name}: has no tokens for the class {name!r}. Rename that class."
                )
            for tokens in spellings:
                if class_of.setdefault(tokens, index) != index:
                    raise InputError(
                        f"{self._model_name}: has the same tokens for the classes "
                        f"{names[class_of[tokens]]!r} and {name!r}. Rename one of them."
                    )
        return class_of

    def paths(self) -> list[Tokens]:
        """Return the fewest paths that, with all their beginnings, include every spelling's path."""
        paths = {tokens[:-1] for tokens in self.class_of}
        beginnings = {path[:length] for path in paths for length in range(len(path))}
        return sorted(paths - beginnings - {()})

    def class_logprobs(self, logprobs: dict[Tokens, np.ndarray]) -> np.ndarray:
        """Return (n, classes) log-probabilities, from the (n,) log-probability of each spelling.

        An answer that begins with "10" also begins with "1". It counts only for the longer spelling.
        """
        own = {tokens: np.exp(values, dtype=np.float64) for tokens, values in logprobs.items()}
        for tokens, values in logprobs.items():
            shorter = [tokens[:length] for length in range(len(tokens)) if tokens[:length] in own]
            if shorter:
                own[shorter[-1]] -= np.exp(values, dtype=np.float64)
        n_rows = len(next(iter(own.values())))
        sums = np.zeros((n_rows, len(self._prompt.classes)))
        for tokens, probabilities in own.items():
            sums[:, self.class_of[tokens]] += np.maximum(probabilities, 0)
        return np.log(np.maximum(sums, np.finfo(np.float64).tiny)).astype(np.float32)

    def _shortened(self, texts: Sequence[str]) -> list[int]:
        """Return the tokens of a row whose texts are cut at the end, so that the whole prompt still fits."""
        fitting, too_long = 0, max(map(len, texts))  # in characters
        while too_long - fitting > 1:
            middle = (fitting + too_long) // 2
            if len(self._encode([[text[:middle] for text in texts]])[0]) <= self._most_tokens:
                fitting = middle
            else:
                too_long = middle
        return self._encode([[text[:fitting] for text in texts]])[0]

    def __call__(self, rows: Sequence[Sequence[str]]) -> tuple[list[np.ndarray], list[int]]:
        """Return the (1, length) tokens of each row's prompt, and the indexes of the rows that were cut."""
        with self._lock:
            encoded = self._encode(rows)
            truncated = [index for index, tokens in enumerate(encoded) if len(tokens) > self._most_tokens]
            for index in truncated:
                encoded[index] = self._shortened(rows[index])
        # A network cannot take a row without tokens, which an empty text in a bare prompt would be.
        return [np.array([tokens or [self._tokenizer.eos_token_id or 0]]) for tokens in encoded], truncated
