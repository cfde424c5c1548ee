"""The main job on a real Ray, against plain Keras and NumPy."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet as pq
import pytest
from PIL import Image
from scipy.stats import spearmanr
from support import by_row, options, ranking, summary

import distgini
from distgini.methods.catalogue import PAPER

pytestmark = pytest.mark.usefixtures("ray_running")
LATER = ["lsa", "dsa", "nns", "datis", "fast", "consensus", "adaptive", "random"]


@pytest.fixture(scope="module")
def everything(ray_running, digits, tmp_path_factory):
    run = tmp_path_factory.mktemp("everything")
    distgini.prioritize(
        model=digits.model,
        inputs=digits.pool,
        train=digits.train,
        out=run,
        method=["paper", *LATER],
        workers=1,
    )
    return run


def test_deepgini_equals_keras_and_numpy(everything, digits):
    ranked, wrong = ranking(everything), digits.p.argmax(axis=1) != digits.y
    assert by_row(ranked) == pytest.approx(1 - (digits.p**2).sum(axis=1), abs=1e-5)
    assert by_row(ranked, "id").tolist() == digits.ids
    assert ranked["rank"].tolist() == list(range(1, 798))
    facts = summary(everything)
    assert (facts["rows"], facts["neurons"], facts["misclassified"]) == (797, 46, wrong.sum())
    positions = np.flatnonzero(wrong[ranked.row]) + 1
    assert facts["methods"]["deepgini"]["apfd"] == pytest.approx(1 - positions.mean() / 797 + 0.5 / 797)
    assert pd.read_csv(everything / "queue.csv").id.tolist() == ranked.id[:100].tolist()


@pytest.mark.parametrize(
    "method", ["nac-0.75-ctm", "nbc-0-cam", "tknc-2-cam", "lsa", "dsa", "nns", "datis", "fast"]
)
def test_the_job_equals_rank_on_arrays(everything, digits, method):
    expected = distgini.rank(method, digits.p, ids=digits.ids, **digits.arrays)
    assert by_row(ranking(everything, method)) == pytest.approx(by_row(expected), rel=2e-3, abs=1e-4)
    assert summary(everything)["methods"][method]["coverage"] == expected.attrs["coverage"]


@pytest.mark.slow
def test_workers_shard_sizes_and_sharded_cam_change_no_ranking(everything, digits, cli):
    methods = options("--method", ["paper", *LATER])
    more = ("--workers", 2, "--shard-rows", 170, "--cam-memory", 0.05)
    cli("prioritize", *digits.given, "--train", digits.train, "--out", "run", *methods, *more)
    assert summary()["methods"]["kmnc-1000-cam"]["sharded"]
    for method in [*PAPER, *LATER]:
        assert ranking("run", method).id.tolist() == ranking(everything, method).id.tolist(), method


@pytest.mark.slow
def test_no_method_sees_the_truth_the_attack_or_the_file_order(everything, digits, cli):
    """The same rows, shuffled into other files, with wrong labels and telltale attack names."""
    Path("pool").mkdir()
    wrong = digits.p.argmax(axis=1) != digits.y
    for number, rows in enumerate(np.array_split(np.random.default_rng(0).permutation(797), 2)):
        columns = {
            "id": np.array(digits.ids)[rows],
            "image": pa.FixedShapeTensorArray.from_numpy_ndarray(digits.x[rows]),
            "label": (digits.y[rows] + rows) % 10,
            "attack": np.where(wrong[rows], "cw", ""),
        }
        pq.write_table(pa.table(columns), f"pool/{number}.parquet")
    given = ("--model", digits.model, "--inputs", "pool", "--train", digits.train, "--out", "run")
    for truth in ([], ["--truth", f"{digits.pool}::y"]):
        printed = cli("prioritize", *given, *options("--method", ["paper", *LATER]), *truth)
        assert "near chance" in printed
        assert "--classes" in printed
        for method in [*PAPER, *LATER]:
            assert ranking("run", method).id.tolist() == ranking(everything, method).id.tolist(), method


def test_only_missing_damaged_or_changed_work_is_done_again(digits, cli, keras):
    shutil.copy(digits.model, "m.keras")
    np.save("x.npy", digits.x[:400])

    def inferred():
        cli("prioritize", "--model", "m.keras", "--inputs", "x.npy", "--out", "run", "--shard-rows", 100)
        return summary()["rows_inferred"]

    assert inferred() == 400
    first = ranking()
    shards = [
        file for file in Path("run/shards").iterdir() if "outputs" in pa.ipc.open_file(file).schema.names
    ]
    assert [pa.ipc.open_file(file).schema.names for file in shards] == [["outputs", "row_digests"]] * 4
    assert (inferred(), summary()["checked"][0]["result"]) == (0, "agrees")

    content = bytearray(shards[0].read_bytes())
    content[len(content) // 2] ^= 1
    shards[0].write_bytes(content)
    shards[1].write_bytes(shards[1].read_bytes()[:-20])
    assert inferred() == 200
    assert ranking().equals(first)

    np.save("x.npy", digits.x[[*range(399), 700]])
    assert inferred() == 100
    assert by_row(ranking(), "confidence")[399] == pytest.approx(digits.p[700].max(), abs=1e-5)

    model = keras.saving.load_model("m.keras")
    model.set_weights([weight / 2 for weight in model.get_weights()])
    model.save("m.keras")
    assert inferred() == 400
    assert ranking().confidence.mean() < first.confidence.mean()


def test_an_image_folder_with_a_broken_file_and_near_duplicates(digits, cli):
    doubtful = np.argsort(digits.p.max(axis=1))[:20]
    for row in doubtful:
        Path(f"pool/{digits.y[row]}").mkdir(parents=True, exist_ok=True)
        for copy in "ab":
            Image.fromarray(digits.x[row, ..., 0]).save(f"pool/{digits.y[row]}/{row}{copy}.png")
    Path("pool/broken.png").write_bytes(b"no image")
    cli(
        "prioritize",
        "--model",
        digits.model,
        "--inputs",
        "pool",
        "--out",
        "run",
        "--thin",
        "--thin-distance",
        0.01,
    )
    facts = summary()
    assert (facts["rows"], facts["rows_unreadable"], facts["rows_queued"]) == (40, 1, 20)
    assert facts["misclassified"] == 2 * np.sum(digits.p.argmax(axis=1)[doubtful] != digits.y[doubtful])
    assert pd.read_csv("run/unreadable.csv").id.tolist() == ["broken.png"]
    assert pd.read_csv("run/queue.csv").id.str[:-5].is_unique


def test_float_pixels_up_to_255_get_a_warning(digits, cli):
    np.save("x.npy", digits.x.astype(np.float32))
    assert "--scale 0.0039" in cli("prioritize", "--model", digits.model, "--inputs", "x.npy", "--out", "run")


@pytest.mark.slow
def test_a_model_that_rescales_gets_a_warning_and_one_without_layers_still_ranks(digits, cli, keras):
    plain = keras.saving.load_model(digits.model)
    model = keras.Sequential([keras.Input((8, 8, 1)), keras.layers.Rescaling(1 / 255), plain])
    model.save("m.keras")
    assert "--scale 255" in cli("prioritize", "--model", "m.keras", "--inputs", digits.pool, "--out", "run")
    model.export("bare", verbose=False)
    given = (
        "prioritize",
        "--model",
        "bare",
        "--inputs",
        digits.pool,
        "--out",
        "run",
        "--scale",
        255,
        "--workers",
        1,
    )
    cli(*given, "--method", "deepgini", "--method", "consensus")
    assert by_row(ranking(), "confidence") == pytest.approx(digits.p.max(axis=1), abs=1e-4)
    assert "only these can be reached: output" in cli(*given, "--method", "nac-0-cam", status=2)


def test_a_classifier_of_tables(cli, keras):
    model = keras.Sequential(
        [keras.Input((3,)), keras.layers.Dense(9, "relu"), keras.layers.Dense(1, "sigmoid")]
    )
    model.save("m.keras")
    table = pd.DataFrame(np.random.default_rng(0).normal(size=(50, 3)), columns=["age", "height", "weight"])
    table.to_csv("rows.csv", index=False)
    methods = options("--method", ["deepgini", "consensus"])
    cli("prioritize", "--model", "m.keras", "--inputs", "rows.csv", "--out", "run", *methods)
    p = model(table.to_numpy()).numpy()[:, 0]
    assert by_row(ranking()) == pytest.approx(2 * p * (1 - p), abs=1e-5)
    assert summary()["methods"]["consensus"]["signals"] == ["output", "pool neighbours"]


@pytest.mark.slow
def test_approximate_search_comes_close_to_exact_search(digits, cli):
    """Each class of the training rows, and the pool, is large enough to be searched in cells."""
    random, methods = np.random.default_rng(0), ["dsa", "lsa", "nns", "datis"]
    for name, rows in (("train.npz", 9000), ("pool.npz", 4500)):
        some = random.choice(np.flatnonzero(digits.y < 2), rows)
        np.savez(
            name,
            x=np.float32(digits.x[some] / 255 + random.normal(0, 0.15, (rows, 8, 8, 1))),
            y=digits.y[some],
        )
    given = ("prioritize", "--model", digits.model, "--inputs", "pool.npz", "--train", "train.npz")
    for out, switch in (("exact", "--no-approximate"), ("rough", "--approximate")):
        cli(*given, *options("--method", methods), "--out", out, switch)
        names = [
            name for file in Path(out, "shards").iterdir() for name in pa.ipc.open_file(file).schema.names
        ]
        assert sum(name.endswith("cells") for name in names) == (7 if out == "rough" else 0)
    for method in methods:
        exact, rough = by_row(ranking("exact", method)), by_row(ranking("rough", method))
        assert spearmanr(exact, rough).statistic > 0.98, method
        assert np.isclose(exact, rough, 0.01, 1e-6).mean() > 0.8, method
