import compileall
import os
import re
import secrets
import shutil
import signal
import sys
import tempfile
from pathlib import Path
from types import SimpleNamespace

import numpy as np
import pytest
from support import GATE_CODE, ROOT, run_in_process


def pytest_configure(config):
    """Keep every Ray that a test starts on loopback, and away from cloud metadata services."""
    home = Path(tempfile.mkdtemp(prefix="distgini-home-"))
    config.add_cleanup(lambda: shutil.rmtree(home, ignore_errors=True))
    (home / "ray_bootstrap_config.yaml").write_text("{}")  # while it exists, Ray asks no cloud where it is
    (home / ".ray").mkdir(0o700)
    (home / ".ray/auth_token").touch(0o600)
    (home / ".ray/auth_token").write_text(secrets.token_hex(32))
    for name in ("RAY_ADDRESS", "DISTGINI_CONFIG", "XDG_CACHE_HOME", "AWS_PROFILE"):
        os.environ.pop(name, None)
    os.environ.setdefault("HF_HOME", str(Path.home() / ".cache/huggingface"))  # before HOME changes
    os.environ.update(
        HOME=str(home),
        PATH=f"{Path(sys.executable).parent}{os.pathsep}{os.environ['PATH']}",
        RAY_ENABLE_WINDOWS_OR_OSX_CLUSTER="0",
        RAY_USAGE_STATS_ENABLED="0",
        RAY_USAGE_STATS_REPORT_URL="http://127.0.0.1:9/",
        RAY_ENABLE_UV_RUN_RUNTIME_ENV="0",
        AWS_EC2_METADATA_DISABLED="true",
        ORT_DISABLE_TELEMETRY="1",
        OMP_NUM_THREADS="1",  # two test processes share the cores
        OPENBLAS_NUM_THREADS="1",
        MPLCONFIGDIR=str(Path(tempfile.gettempdir(), f"distgini-fonts-{os.getuid()}")),
    )


def pytest_sessionstart():
    # Under PYTHONDONTWRITEBYTECODE, each command and Ray worker would compile the package again.
    compileall.compile_dir(ROOT / "distgini", quiet=1)
    # A shell's background job ignores Ctrl-C, and so would the commands that the tests interrupt.
    signal.signal(signal.SIGINT, signal.default_int_handler)


@pytest.hookimpl(tryfirst=True)  # before pytest-xdist reads the groups
def pytest_collection_modifyitems(items):
    """Group the tests for `make test`, so that only one of its processes starts Ray and loads the frameworks.

    The files whose quick tests need those are one group, and every other file is a group of its own.
    """
    quick = [item for item in items if not item.get_closest_marker("slow")]
    heavy_files = {item.path for item in quick if {"keras", "ray_running"} & set(item.fixturenames)}
    for item in items:
        is_heavy = item.path in heavy_files or item.path.parent.name in ("models", "study")
        item.add_marker(pytest.mark.xdist_group("frameworks" if is_heavy else item.path.stem))


@pytest.fixture(autouse=True)
def _in_own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def cli(capsys):
    """The command line, in this process. Checks the exit status and returns what was printed."""

    def run(*arguments, status=0):
        capsys.readouterr()
        with pytest.raises(SystemExit) as ended:
            run_in_process(*arguments)
        printed = "".join(capsys.readouterr())
        assert ended.value.code == status, printed
        assert "Traceback" not in printed
        return printed

    return run


@pytest.fixture(scope="session")
def ray_running():
    """One embedded Ray, and its actors, for all commands that run in this process."""
    from distgini.execution import cluster

    with cluster.shared(None, 2):
        yield


@pytest.fixture(scope="session")
def keras():
    from distgini.models.keras.runtime import tensorflow

    tensorflow()
    import keras

    return keras


@pytest.fixture(scope="session")
def digits(tmp_path_factory, keras):
    """A small CNN on scikit-learn's 8×8 digits, with what plain Keras says about them."""
    from sklearn.datasets import load_digits

    folder, data = tmp_path_factory.mktemp("digits"), load_digits()
    x, y = (data.images * 15).astype(np.uint8)[..., None], data.target
    keras.utils.set_random_seed(0)
    images = keras.Input((8, 8, 1))
    convolved = keras.layers.Conv2D(6, 3, activation="relu", padding="same", name="conv")(images)
    pooled = keras.layers.MaxPooling2D(name="pool")(convolved)
    hidden = keras.layers.Dense(24, activation="relu", name="hidden")(keras.layers.Flatten()(pooled))
    output = keras.layers.Dense(10, activation="softmax", name="head")(hidden)
    model = keras.Model(images, output)
    model.compile(keras.optimizers.Adam(0.01), "sparse_categorical_crossentropy")
    model.fit(x[:1000] / 255, y[:1000], epochs=8, verbose=0)
    keras.Model(images, output).save(folder / "model.keras")
    np.savez(folder / "train.npz", x=x[:1000], y=y[:1000])
    np.savez(folder / "pool.npz", x=x[1000:], y=y[1000:])

    inner = keras.Model(images, [convolved, pooled, hidden, output])(np.float32(x / 255))
    layers = [one.numpy().mean(axis=tuple(range(1, len(one.shape) - 1))) for one in inner]
    return SimpleNamespace(
        keras_model=model,
        model=folder / "model.keras",
        train=folder / "train.npz",
        pool=folder / "pool.npz",
        given=("--model", folder / "model.keras", "--inputs", folder / "pool.npz"),
        x=x[1000:],
        y=y[1000:],
        p=layers[-1][1000:],
        ids=[f"pool.npz#{row}" for row in range(len(x) - 1000)],
        arrays={
            "activations": [layer[1000:] for layer in layers],
            "train_activations": [layer[:1000] for layer in layers],
            "features": layers[2][1000:],
            "train_features": layers[2][:1000],
            "train_labels": y[:1000],
            "head": tuple(model.get_layer("head").get_weights()),
        },
    )


@pytest.fixture(scope="session")
def gated(tmp_path_factory, digits, keras):
    """The same model behind a layer with which a test can stop a worker in mid-run."""
    from gate import Gate

    folder, images = tmp_path_factory.mktemp("gated"), keras.Input((8, 8, 1))
    plain = keras.saving.load_model(digits.model)
    keras.Model(images, plain(Gate(str(folder))(images))).save(folder / "model.keras")
    return SimpleNamespace(
        folder=folder, model=("--model", folder / "model.keras", "--model-code", GATE_CODE)
    )


@pytest.fixture(scope="session")
def real_data():
    if not (folder := os.environ.get("DISTGINI_DATA")):
        pytest.skip("DISTGINI_DATA does not name the folder of real data and models")
    return Path(folder)


@pytest.fixture
def page():
    """A tab of headless Chromium, in which no script may fail and nothing may be fetched from elsewhere."""
    from playwright.sync_api import sync_playwright

    if not (chromium := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not on the PATH")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=chromium, args=["--disable-quic"])
        context, problems = browser.new_context(), []
        context.on("weberror", lambda error: problems.append(error.error))
        context.on(
            "request", lambda one: re.match(r"http(?!://127\.0\.0\.1:)", one.url) and problems.append(one.url)
        )
        yield context.new_page()
        browser.close()
    assert not problems
