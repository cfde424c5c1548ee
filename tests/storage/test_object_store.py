"""S3, against moto's server on loopback."""

import json
import socket
import time

import boto3
import pandas as pd
import pytest
from support import Command, by_row, distgini, eventually, free_port

from distgini import InputError
from distgini.storage.location import Location
from distgini.storage.lock import LEASE_SECONDS, LOCK, locked


@pytest.fixture(scope="module")
def s3(tmp_path_factory):
    port = free_port()
    with (
        Command("moto_server", "-H", "127.0.0.1", "-p", port, logs=tmp_path_factory.mktemp("moto")),
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setenv("AWS_ACCESS_KEY_ID", "testing")
        patch.setenv("AWS_SECRET_ACCESS_KEY", "testing")
        patch.setenv("AWS_DEFAULT_REGION", "us-east-1")
        patch.setenv("AWS_ENDPOINT_URL", f"http://127.0.0.1:{port}")

        def listens():
            with socket.socket() as probe:
                return probe.connect_ex(("127.0.0.1", port)) == 0

        eventually(listens, "moto's server")
        client = boto3.client("s3")
        client.create_bucket(Bucket="bucket")
        yield client


def fetch(s3, key):
    s3.download_file("bucket", key, "fetched")
    return "fetched"


@pytest.mark.slow
def test_nights_with_everything_on_s3(s3, digits, cli):
    for key, file in (("m.keras", digits.model), ("pool/pool.npz", digits.pool), ("train.npz", digits.train)):
        s3.upload_file(str(file), "bucket", key)
    night = ["nightly", "--model", "s3://bucket/m.keras", "--inputs", "s3://bucket/pool/*.npz", "--keep", 1]
    night += ["--train", "s3://bucket/train.npz", "--out", "s3://bucket/nights", "--workers", 1]
    with distgini(*night, "--method", "deepgini", "--method", "dsa") as running:
        running.finish()
    assert "0 inferred, 797 reused" in cli(*night)
    run = pd.read_json(fetch(s3, "nights/latest.json"), typ="series")["run"]
    ranked = pd.read_parquet(fetch(s3, f"nights/{run}/rankings/deepgini.parquet"))
    assert by_row(ranked) == pytest.approx(1 - (digits.p**2).sum(axis=1), abs=1e-5)
    keys = [entry["Key"] for entry in s3.list_objects_v2(Bucket="bucket", Prefix="nights/runs/")["Contents"]]
    assert sum(key.endswith("summary.json") for key in keys) == 1


def test_a_lease_refuses_a_second_run_until_it_expires(s3):
    folder = Location.parse("s3://bucket/leased")
    with locked(folder), pytest.raises(InputError, match="in use by another run"), locked(folder):
        pass
    lease = {"host": "another", "pid": 1, "holder": "a dead run", "renewed": time.time() - LEASE_SECONDS - 1}
    s3.put_object(Bucket="bucket", Key=f"leased/{LOCK}", Body=json.dumps(lease))
    with locked(folder):
        assert b"a dead run" not in (folder / LOCK).read()


def test_a_missing_object_is_bad_input(s3, cli):
    assert "no such file" in cli(
        "prioritize", "--probabilities", "s3://bucket/p.npy", "--out", "run", status=2
    )


def test_uris():
    assert (
        Location.parse("gcs://bucket/a/?retry_limit_seconds=5").uri == "gs://bucket/a?retry_limit_seconds=5"
    )
    for uri, message in (("ftp://host/a", "not supported"), ("s3://key:secret@bucket/a", "Keys in a URI")):
        with pytest.raises(InputError, match=message):
            Location.parse(uri)
