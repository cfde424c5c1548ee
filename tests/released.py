"""Using distgini as a released program does, with none of its submodules, so that any release can be run."""

from contextlib import contextmanager, suppress

import requests
from support import eventually

import distgini


class Page:
    """The routes of a labelling page, over HTTP."""

    def __init__(self, url):
        self.url = url
        self.root, self._token = url.split("/?token=")

    def call(self, route, status=200, **fields):
        body = {"tab": "one"} | fields
        answer = requests.post(f"{self.root}/api/{route}", json=body, headers={"X-Token": self._token})
        assert answer.status_code == status, answer.text
        return answer.json()


def stop(served):
    """Stop a page. Just after a request, 533f701 may fail on a pipe that it has closed, so try again."""

    def has_stopped():
        with suppress(OSError):
            served.stop()
            return True

    eventually(has_stopped, "the page to stop")


@contextmanager
def open_page(run, **options):
    served = distgini.open_run(run).label(browser=False, **options)
    try:
        yield Page(served.url)
    finally:
        stop(served)
