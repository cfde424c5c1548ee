"""A stand-in for a server with OpenAI's API, which can be made to fail, and answers in that API's form."""

import json
import math
import threading
import time
import zlib
from contextlib import contextmanager, suppress
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import numpy as np

OFF_LABEL = 0.1  # of each of the stand-in's answers


def step(written, **probabilities):
    """Return one token of an answer, with its candidates. `_` in a keyword stands for a space."""
    top = [{"token": token.replace("_", " "), "logprob": math.log(p)} for token, p in probabilities.items()]
    [own] = [entry for entry in top if entry["token"] == written]
    return own | {"top_logprobs": top}


def completion(*steps):
    message = {"role": "assistant", "content": "".join(one["token"] for one in steps)}
    return {"choices": [{"index": 0, "message": message, "logprobs": {"content": list(steps)}}]}


def chance_of_yes(prompt):
    """Return what the stand-in believes of a prompt, which is unrelated to its belief of any other."""
    return 0.02 + 0.96 * zlib.crc32(prompt.encode()) / 2**32


def probabilities(prompts):
    yes = np.array([chance_of_yes(prompt) for prompt in prompts])
    return np.c_[1 - yes, yes]


def answer(yes):
    """Return an answer with this chance of yes, which has two spellings, beside no."""
    on_label = 1 - OFF_LABEL
    candidates = {"Yes": on_label * yes * 0.75, "_yes": on_label * yes * 0.25, "no": on_label * (1 - yes)}
    return completion(step("Yes" if yes > 0.5 else "no", **candidates, The=OFF_LABEL))


def error(status, message, headers=None, **more):
    return status, {"error": {"message": message, **more}}, headers or {}


class _Handler(BaseHTTPRequestHandler):
    def do_POST(self):
        server = self.server
        request = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
        prompt = request["messages"][0]["content"]
        with server.lock:
            server.requests.append(request | {"prompt": prompt, "time": time.monotonic()})
            server.keys.add(self.headers["Authorization"])
            server.n_open += 1
            server.most_open = max(server.most_open, server.n_open)
        status, body, headers = server.fault(prompt, request) or (200, answer(server.belief(prompt)), {})
        with server.lock:
            server.n_open -= 1
        content = body if isinstance(body, bytes) else json.dumps(body).encode()
        with suppress(OSError):  # the client may have been killed
            self.send_response(status)
            for name, value in {"Content-Type": "application/json", **headers}.items():
                self.send_header(name, value)
            self.send_header("Content-Length", str(len(content)))
            self.end_headers()
            self.wfile.write(content)

    def log_message(self, *_):
        pass


class StandIn(ThreadingHTTPServer):
    """`fault` is a function of a prompt and its request, which may return a status, a body and headers."""

    request_queue_size = 64

    def __init__(self):
        super().__init__(("127.0.0.1", 0), _Handler)
        self.url = f"http://127.0.0.1:{self.server_port}/v1"
        self.lock = threading.Lock()
        self.requests, self.keys, self.n_open, self.most_open = [], set(), 0, 0
        self.belief = chance_of_yes
        self.fault = lambda prompt, request: None

    def take_prompts(self):
        """Return the sorted prompts that have come since the last call."""
        with self.lock:
            requests, self.requests = self.requests, []
        return sorted(request["prompt"] for request in requests)


@contextmanager
def stand_in():
    with StandIn() as server:
        threading.Thread(target=server.serve_forever, args=(0.01,), daemon=True).start()
        try:
            yield server
        finally:
            server.shutdown()
