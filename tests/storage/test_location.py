"""S3 and GCS, against moto, rclone and fake-gcs-server on loopback."""

import io
import json
import os
import shutil
import subprocess
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest
from formats import WRITERS, X
from support import by_row, distgini, free_port

from distgini import InputError
from distgini.data.dataset import Dataset
from distgini.storage.location import Location


def upload(file, uri):
    Location.parse(uri).write(Path(file).read_bytes())
    return uri


def test_every_format_opens(uri):
    for name in set(WRITERS) - {"channels-first.npz", "hugging-face.parquet"}:
        WRITERS[name](name)
        assert np.array_equal(Dataset([upload(name, uri(name))]).sources[0].data.read(0, 12), X), name


@pytest.mark.slow
def test_nights_with_everything_in_the_store(uri, digits, cli):
    upload(digits.pool, uri("pool/pool.npz"))
    night = [
        "nightly",
        "--model",
        upload(digits.model, uri("m.keras")),
        "--inputs",
        uri("pool/*.npz"),
        "--keep",
        1,
    ]
    night += ["--train", upload(digits.train, uri("train.npz")), "--out", uri("nights"), "--workers", 1]
    with distgini(*night, "--method", "deepgini", "--method", "dsa") as running:
        running.finish()
    for _ in range(2):
        assert "0 inferred, 797 reused" in cli(*night)
    workspace = Location.parse(uri("nights"))
    run = json.loads((workspace / "latest.json").read())["run"]
    ranked = pd.read_parquet(io.BytesIO((workspace / run / "rankings/deepgini.parquet").read()))
    assert by_row(ranked) == pytest.approx(1 - (digits.p**2).sum(axis=1), abs=1e-5)
    assert [name for name, _ in workspace.walk() if name.endswith("summary.json")] == [f"{run}/summary.json"]


def test_a_missing_object_is_bad_input(uri, cli):
    assert "no such file" in cli("prioritize", "--probabilities", uri("absent.npy"), "--out", "run", status=2)


def test_a_store_whose_listings_have_finer_time_stamps(cli, server):
    if (
        not shutil.which("rclone")
        or b"auth-key" not in subprocess.run(["rclone", "serve", "s3", "--help"], capture_output=True).stdout
    ):
        pytest.skip("no rclone that can serve S3 is on the PATH")
    os.makedirs("store/bucket/pool")
    for path in ("store/bucket/pool/p.npy", "local.npy"):
        np.save(path, np.eye(3))
    port = free_port()
    folder = f"s3://bucket/pool?scheme=http&endpoint_override=127.0.0.1:{port}"
    with server(
        port,
        "rclone",
        "serve",
        "s3",
        "store",
        "--addr",
        f"127.0.0.1:{port}",
        "--auth-key",
        "testing,testingsecret",
    ):
        assert "Ranked 3 rows" in cli("prioritize", "--probabilities", folder, "--out", "run")
        assert "Ranked 6 rows" in cli(
            "prioritize", "--probabilities", "local.npy", "--probabilities", folder, "--out", "run"
        )


def test_a_buckets_region_is_looked_up_before_the_variable_is_believed(monkeypatch):
    from pyarrow import fs

    def look_up(bucket):
        if bucket == "hidden":
            raise OSError("no answer")
        return "eu-north-1"

    monkeypatch.setattr(fs, "resolve_s3_region", look_up)
    monkeypatch.setattr(fs, "FileSystem", SimpleNamespace(from_uri=lambda uri: [uri]))
    for name in ("AWS_REGION", "AWS_ENDPOINT_URL", "AWS_ENDPOINT_URL_S3"):
        monkeypatch.delenv(name, raising=False)
    uris = ("s3://far/a", "s3://hidden/a", "s3://far/a?endpoint_override=127.0.0.1:9")
    assert [Location.parse(uri).remote[0].rpartition("=")[2] for uri in uris] == [
        "eu-north-1",
        "us-east-1",
        "us-east-1",
    ]


@pytest.mark.slow
def test_a_gcs_that_does_not_answer_is_given_up(cli):
    uri = f"gs://anonymous@bucket/p.npy?scheme=http&endpoint_override=127.0.0.1:{free_port()}"
    with distgini("prioritize", "--probabilities", uri, "--out", "run") as running:
        assert "cannot be reached" in running.finish(2)


def test_uris():
    assert (
        Location.parse("gcs://bucket/a/?retry_limit_seconds=5").uri == "gs://bucket/a?retry_limit_seconds=5"
    )
    for uri, message in (("ftp://host/a", "not supported"), ("s3://key:secret@bucket/a", "Keys in a URI")):
        with pytest.raises(InputError, match=message):
            Location.parse(uri)


def test_small_reads_share_requests_and_a_suggestion_lists_one_level(uri, monkeypatch):
    import gzip

    from distgini.storage import location

    content = np.random.default_rng(0).bytes(2_400_000)
    (file := Location.parse(uri("deep/rows.gz"))).write(gzip.compress(content))
    Location.parse(uri("deep/below/model.keras")).write(b"a")
    reads, read = [], location._RemoteReader.read
    monkeypatch.setattr(
        location._RemoteReader, "read", lambda self, size: reads.append(size) or read(self, size)
    )
    with file.open() as stream:
        assert gzip.GzipFile(fileobj=stream).read() == content
    assert 3 <= len(reads) < 8
    monkeypatch.delattr(Location, "_remote_entries")  # which lists everything below
    assert "rows.gz" in Location.parse(uri("deep/rowz.gz")).suggest_sibling()
