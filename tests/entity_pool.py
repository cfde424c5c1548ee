"""A made-up pool of sentences with their true entities, and the saved probabilities of two taggers."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np

TYPES = ("PER", "LOC", "ORG")
TAGS = ("O", "B-PER", "I-PER", "B-LOC", "I-LOC", "B-ORG", "I-ORG")
_NAMES = {
    "PER": ("Ada Lovelace", "Euler", "Emmy Noether", "Gödel"),
    "LOC": ("Oslo", "New York", "São Paulo", "Lake Victoria"),
    "ORG": ("UNESCO", "Red Cross", "World Health Organization", "CERN"),
}
_OTHER_WORDS = ("the", "met", "in", "wrote", "to", "about", "a", "letter", "from", "and", "visited", ",")


@dataclass(frozen=True)
class EntityPool:
    sentences: list[list[str]]
    tags: list[list[str]]  # the true ones, as IOB2
    inputs: Path  # JSON Lines with `id` (s0, s1, …), `tokens` and `channel`
    truth: Path  # CoNLL
    good: Path  # .npz with `probabilities`, `lengths` and `classes`
    worse: Path

    @property
    def texts(self) -> list[str]:
        return [" ".join(words) for words in self.sentences]

    def options(self, predictions: Path | None = None, truth: bool = True, inputs: bool = True) -> list[str]:
        """Return the arguments of a command that ranks this pool."""
        arguments = ["--predictions", str(predictions or self.good)]
        arguments += ["--inputs", str(self.inputs)] if inputs else []
        return arguments + (["--truth", str(self.truth)] if truth else [])

    def spans(self, row: int) -> list[dict]:
        """Return a row's true label, as the page and the journal write it."""
        spans, start = [], 0
        for word, tag in zip(self.sentences[row], self.tags[row], strict=True):
            if tag.startswith("B-"):
                spans.append({"class": tag[2:], "span": [start, start + len(word)]})
            elif tag.startswith("I-"):
                spans[-1]["span"][1] = start + len(word)
            start += len(word) + 1
        return spans

    def predicted_tags(self, predictions: Path | None = None) -> list[list[str]]:
        with np.load(predictions or self.good) as saved:
            tags = saved["classes"][saved["probabilities"].argmax(axis=1)]
            return [part.tolist() for part in np.split(tags, np.cumsum(saved["lengths"])[:-1])]


def _sentence(rng: np.random.Generator, number: int) -> tuple[list[str], list[str]]:
    words, tags = [], []
    for _ in range(rng.integers(3, 12)):
        if rng.random() < 0.2:
            kind = TYPES[rng.integers(len(TYPES))]
            name = _NAMES[kind][rng.integers(4)].split()
            words += name
            tags += [f"B-{kind}"] + [f"I-{kind}"] * (len(name) - 1)
        else:
            words.append(_OTHER_WORDS[rng.integers(len(_OTHER_WORDS))])
            tags.append("O")
    return [*words, str(number), "."], [*tags, "O", "O"]  # the number makes each text unlike the others


def _write_probabilities(path: Path, tags: list[list[str]], skill: float, seed: int) -> Path:
    true = np.array([TAGS.index(tag) for sentence in tags for tag in sentence])
    logits = 1.5 * np.random.default_rng(seed).normal(size=(len(true), len(TAGS)))
    logits[np.arange(len(true)), true] += np.where(true == 0, skill + 2, skill)
    p = np.exp(logits) / np.exp(logits).sum(axis=1, keepdims=True)
    np.savez(path, probabilities=p.astype(np.float32), lengths=list(map(len, tags)), classes=TAGS)
    return path


def write_conll(path: Path, sentences: list[list[str]], tags: list[list[str]]) -> Path:
    blocks = (
        "".join(f"{word}\t{tag}\n" for word, tag in zip(words, their_tags, strict=True))
        for words, their_tags in zip(sentences, tags, strict=True)
    )
    path.write_text("\n".join(blocks), encoding="utf-8")
    return path


def write_json_lines(path: Path, records: list) -> Path:
    path.write_text("".join(json.dumps(record) + "\n" for record in records))
    return path


def write_pool(folder: Path, n_texts: int = 60, seed: int = 0) -> EntityPool:
    """Write the files of a pool. One with more texts and the same seed begins with the same rows."""
    folder.mkdir(parents=True, exist_ok=True)
    rng = np.random.default_rng(seed)
    sentences, tags = map(list, zip(*(_sentence(rng, number) for number in range(n_texts)), strict=True))
    records = [
        {"id": f"s{row}", "tokens": words, "channel": ("mail", "chat")[row % 2]}
        for row, words in enumerate(sentences)
    ]
    return EntityPool(
        sentences=sentences,
        tags=tags,
        inputs=write_json_lines(folder / "texts.jsonl", records),
        truth=write_conll(folder / "truth.conll", sentences, tags),
        good=_write_probabilities(folder / "good.npz", tags, 5.5, seed + 1),
        worse=_write_probabilities(folder / "worse.npz", tags, 4.0, seed + 2),
    )
