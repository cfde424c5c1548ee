"""The lease that keeps two runs out of one folder of an object store."""

import json
import time

import pytest

from distgini import InputError, RunError
from distgini.storage.folder import Folder
from distgini.storage.location import Location
from distgini.storage.lock import LEASE_SECONDS, LOCK, locked


def test_a_lease_refuses_a_second_run_until_it_expires(uri):
    folder = Location.parse(uri("leased"))
    with locked(folder), pytest.raises(InputError, match="in use by another run"), locked(folder):
        pass
    lease = {"host": "another", "pid": 1, "holder": "a dead run", "renewed": time.time() - LEASE_SECONDS - 1}
    (folder / LOCK).write(json.dumps(lease).encode())
    with locked(folder):
        assert b"a dead run" not in (folder / LOCK).read()


def test_a_run_whose_lease_was_taken_publishes_nothing_and_leaves_that_lease(uri):
    folder = Folder(Location.parse(uri("taken")), "prioritize")
    rival = b'{"token": "x", "holder": "a rival"}'
    with folder.claimed([]), folder.staging() as stage:
        (folder.location / LOCK).write(rival)
        with pytest.raises(RunError, match="a rival"):
            folder.publish(stage, {})
    assert (folder.read("summary.json"), (folder.location / LOCK).read()) == (None, rival)
