"""From a pool of texts to its shards, for a language model that a server runs.

Requests only wait, so threads of this process send them, and no worker needs the key. Answers are stored by
their row's *digest*, a hash of its text. The *shards*, which are blocks of rows' outputs, are made from those
answers in every run. So no change of the pool causes a second request, and a failed one is always sent again.
"""

import time
from collections.abc import Generator, Iterator
from contextlib import closing

import numpy as np

from distgini.core import console, text
from distgini.core.console import pluralize
from distgini.core.errors import InputError, RunError
from distgini.core.logprobs import Answer, NoAnswer
from distgini.core.types import ROW_DIGESTS
from distgini.data.dataset import Dataset
from distgini.data.row_digests import digest_rows
from distgini.inference.agreement import Agreement
from distgini.inference.columns import Columns, Part
from distgini.inference.incremental import InferenceStats
from distgini.models.base import ModelFile
from distgini.models.language.answer_store import AnswerStore
from distgini.storage.shards import Cache, cache_key, digest
from distgini.tasks.spellings import ClassScorer

_SHARD_ROWS = 4096
# By how much a class's probability may move, on average over the checked rows. Servers batch the requests of
# several users and compute in half precision, so the same request does not give the same numbers twice.
_TOLERANCE = 0.05


class ServedInference:
    """Gets the shards of one data set: `plan` finds the stored answers, and `infer` asks for the rest."""

    def __init__(self, pool: Dataset, role: str, model: ModelFile, cache: Cache) -> None:
        """`role` says in messages what the rows are. The answers lie in the folder that holds `cache`."""
        assert model.server and model.prompt
        self._pool, self._role, self._model, self._cache = pool, role, model, cache
        self._server, self._prompt = model.server, model.prompt
        self._store = AnswerStore(cache.location.parent, model.server, model.prompt)
        self._scorer = ClassScorer(model.prompt.classes)
        self._shard_rows = _SHARD_ROWS
        self._digests = np.zeros(len(pool), np.uint64)
        self._outputs: dict[int, np.ndarray] = {}  # by digest
        self._has_answered = False  # about any row, of this pool or another
        self._missing = np.empty(0, int)  # the first row of each text that has no answer
        self.reused: list[Part] = []  # the parts whose answers were all stored already
        self.stats = InferenceStats()

    def _hash_rows(self) -> None:
        for first, chunk in self._pool.chunks(_SHARD_ROWS):
            rows = chunk.read()
            self._digests[first : first + len(rows)] = digest_rows(chunk.data, rows)
            for row, content in enumerate(rows, first):
                if not isinstance(content, bytes):  # it is the reason why a file cannot be opened
                    self.stats.unreadable[row] = str(content)

    def _is_answered(self) -> np.ndarray:
        return np.isin(self._digests, np.fromiter(self._outputs, np.uint64, len(self._outputs)))

    def plan(self, shard_rows: int | None) -> None:
        """Find out which texts need a request. Nothing is sent or written."""
        self._shard_rows = shard_rows or _SHARD_ROWS
        self._hash_rows()
        in_pool = set(self._digests.tolist())
        for row_digest, answer in self._store:
            self._has_answered = True
            if row_digest in in_pool:
                self._outputs[row_digest] = self._scorer.logprobs(answer)
        needs_answer = ~self._is_answered()
        needs_answer[list(self.stats.unreadable)] = False
        rows = np.flatnonzero(needs_answer)
        _, first_of_each_text = np.unique(self._digests[rows], return_index=True)
        self._missing = np.sort(rows[first_of_each_text])

    @property
    def n_missing_rows(self) -> int:
        """The number of requests that `infer` will send."""
        return len(self._missing)

    def describe_requests(self) -> str:
        n_stored = int(self._is_answered().sum())
        n_repeats = len(self._pool) - len(self.stats.unreadable) - n_stored - len(self._missing)
        sentence = f"{pluralize(len(self._missing), 'request')} to {self._server.base_url}"
        if len(self._missing) > self._server.concurrency:
            sentence += f", {self._server.concurrency} at a time"
        if n_stored:
            sentence += f"; answers are stored for {pluralize(n_stored, 'row')}"
        if n_repeats:
            sentence += f"; {pluralize(n_repeats, 'row')} with the text of another"
        return sentence

    def _prompts(self, rows: np.ndarray) -> Iterator[tuple[int, str]]:
        """Yield each of some ascending rows with its prompt."""
        for pool_indexes, chunk, chunk_indexes in self._pool.selections(rows):
            contents = chunk.read()[chunk_indexes]
            # An answer must never be stored under the digest of another text.
            if (digest_rows(chunk.data, contents) != self._digests[pool_indexes]).any():
                raise RunError(
                    f"{chunk.file} changed during the run, so nothing was published. Run the command again."
                )
            for row, content in zip(pool_indexes.tolist(), contents, strict=True):
                yield row, self._prompt.fill(text.fields(content))

    def _ask(self, rows: np.ndarray, stores: bool) -> Generator[tuple[int, Answer | NoAnswer], None, None]:
        from distgini.models.language.asking import ask_all  # which imports the optional client

        def store(row: int, answer: Answer) -> None:
            if stores:
                self._store.add(int(self._digests[row]), answer)

        try:
            yield from ask_all(self._server, self._prompts(rows), store, self._has_answered)
        finally:
            self._store.flush()

    def _ask_for_missing(self) -> None:
        console.say(f"For the {self._role}, {self._model} needs {self.describe_requests()}.")
        if not len(self._missing):
            return
        start_time, n_rows_before = time.perf_counter(), self._is_answered().sum()
        failures: dict[int, str] = {}  # by digest
        with (
            console.progress(f"Asking about the {self._role}", len(self._missing), "requests") as advance,
            closing(self._ask(self._missing, stores=True)) as results,
        ):
            for row, result in results:
                if isinstance(result, NoAnswer):
                    failures[int(self._digests[row])] = str(result)
                else:
                    self._outputs[int(self._digests[row])] = self._scorer.logprobs(result)
                advance(1)
        is_answered = self._is_answered()
        for row in np.flatnonzero(~is_answered).tolist():
            if row not in self.stats.unreadable:
                self.stats.unreadable[row] = failures[int(self._digests[row])]
        self.stats.rows_inferred = int(is_answered.sum() - n_rows_before)
        self.stats.seconds = time.perf_counter() - start_time

    def _save_part(self, rows: np.ndarray) -> Part:
        digests = self._digests[rows]
        outputs = np.array([self._outputs[row_digest] for row_digest in digests.tolist()], np.float32)
        name = cache_key("answers", digest(outputs, digests))
        if not self._cache.existing(name).is_intact():
            self._cache.existing(name).save({"outputs": outputs, ROW_DIGESTS: digests}, by_row=True)
        return Part(self._cache.file(name, verified=True), rows, name)

    def _report_failures(self, is_any_answered: bool) -> None:
        if not self.stats.unreadable:
            return
        row, reason = min(self.stats.unreadable.items())
        example = f"{self._pool.where(row)} ({reason})"
        if not is_any_answered:
            raise InputError(f"{self._model} has answered for no row of the {self._role}, such as {example}.")
        console.warn(
            f"Rows without an answer, left out of the {self._role}: {len(self.stats.unreadable):,}, such as "
            f"{example}. The next run asks about them again."
        )

    def infer(self) -> Columns:
        """Ask for the missing answers, and return the columns of all rows that have one."""
        was_stored = self._is_answered()
        self._ask_for_missing()
        self._pool.check_unchanged()
        rows = np.flatnonzero(self._is_answered())
        self._report_failures(is_any_answered=bool(len(rows)))
        self._scorer.warn_about_shared_tokens(self._model)
        groups = np.split(rows, range(self._shard_rows, len(rows), self._shard_rows))
        parts = [self._save_part(group) for group in groups]
        self.reused = [part.only(was_stored[part.rows]) for part in parts if was_stored[part.rows].any()]
        return Columns(self._pool, parts, len(self._prompt.classes), inferred=True)

    def check(self, rows: np.ndarray, stored: np.ndarray) -> Agreement | None:
        """Ask again about some ascending rows, and compare their `stored` outputs. None means no answer came.

        If they differ, all stored answers are set aside.
        """
        console.say(
            f"To check the stored answers, {self._model} gets {pluralize(len(rows), 'more request')}."
        )
        self._hash_rows()
        self._has_answered = True
        differences: dict[int, float] = {}  # by row
        for row, result in self._ask(rows, stores=False):
            if not isinstance(result, NoAnswer):
                before, now = stored[np.searchsorted(rows, row)], self._scorer.logprobs(result)
                differences[row] = float(np.abs(np.exp(now) - np.exp(before)).max())
        if not differences:
            console.warn(f"{self._model} did not answer, so its stored answers are used unchecked.")
            return None
        worst_row = max(differences, key=differences.__getitem__)
        agrees = np.mean(list(differences.values())) <= _TOLERANCE
        if not agrees:
            self._store.set_aside()
        return Agreement(
            "agrees" if agrees else "differs", len(differences), differences[worst_row], worst_row
        )
