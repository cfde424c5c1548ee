"""Asking a server about many rows, a few at a time, and giving up when it answers none."""

from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, Future, ThreadPoolExecutor, wait
from contextlib import closing
from itertools import islice

from distgini.core.errors import InputError, RunError
from distgini.core.logprobs import Answer, NoAnswer, NoLogprobs
from distgini.models.language.client import Client, Unavailable
from distgini.models.prompt import Server

# So many failures in a row end the run. Fewer do if the server is at fault and has never answered.
_MOST_FAILURES, _MOST_FIRST_FAILURES = 16, 2

Result = tuple[int, Answer | NoAnswer]  # with the number that the caller gave to its prompt


class _FailureWatch:
    """Ends a run whose failures are the server's fault, and not that of single rows."""

    def __init__(self, server: Server, has_answered: bool) -> None:
        self._server = server
        self.has_answered = has_answered  # in this run or an earlier one
        self._n_failures = 0  # since the last answer

    def note(self, result: Answer | NoAnswer) -> None:
        if not isinstance(result, NoAnswer):
            self.has_answered, self._n_failures = True, 0
            return
        is_servers_fault = isinstance(result, Unavailable | NoLogprobs)
        if self.has_answered and not is_servers_fault:
            return
        self._n_failures += 1
        is_hopeless = is_servers_fault and not self.has_answered
        if self._n_failures >= (_MOST_FIRST_FAILURES if is_hopeless else _MOST_FAILURES):
            raise self._error(result)

    def _error(self, failure: NoAnswer) -> Exception:
        url = self._server.base_url
        if isinstance(failure, NoLogprobs):
            return InputError(
                f"{url} gives no log-probabilities for {self._server.model_name!r}: {failure}. Without them "
                "nothing tells how sure the model is. Use a model and a server that support `top_logprobs`, "
                "as vLLM and llama.cpp do."
            )
        if not self.has_answered:
            return RunError(f"{url} has answered no request: {failure}. Check the server and --base-url.")
        return RunError(
            f"{url} has stopped answering: {failure}. The answers so far are stored, and the same command "
            "resumes the run."
        )


def ask_all(
    server: Server,
    prompts: Iterable[tuple[int, str]],
    on_answer: Callable[[int, Answer], None],
    has_answered: bool,
) -> Iterator[Result]:
    """Yield the answer to each numbered prompt, or why there is none, in the order in which they arrive.

    `on_answer` is called at once by the thread that got the answer, even while the run is being interrupted.
    Unless the server `has_answered` before, it gets one request at a time until it does, so that a server
    which cannot serve costs little.
    """
    watch, waiting = _FailureWatch(server, has_answered), iter(prompts)

    def ask(number: int, prompt: str) -> Result:
        try:
            answer = client.ask(prompt)
        except NoAnswer as failure:
            return number, failure
        on_answer(number, answer)
        return number, answer

    with closing(Client(server)) as client, ThreadPoolExecutor(server.concurrency) as threads:
        running: set[Future[Result]] = set()
        try:
            while True:
                n_free = (server.concurrency if watch.has_answered else 1) - len(running)
                running |= {threads.submit(ask, *numbered) for numbered in islice(waiting, n_free)}
                if not running:
                    return
                finished, running = wait(running, return_when=FIRST_COMPLETED)
                for future in finished:
                    number, result = future.result()
                    watch.note(result)
                    yield number, result
        finally:
            client.stop()
