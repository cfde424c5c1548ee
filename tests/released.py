"""Using distgini as a released program does, with none of its submodules, so that any release can be run."""

from contextlib import contextmanager

import requests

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


@contextmanager
def open_page(run, **options):
    served = distgini.open_run(run).label(browser=False, **options)
    try:
        yield Page(served.url)
    finally:
        served.stop()
