"""Models and rows in memory give their own framework's scores, and are left as they were."""

import json
import subprocess
import sys
import threading
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from PIL import Image
from sklearn.compose import make_column_transformer
from sklearn.ensemble import HistGradientBoostingClassifier
from sklearn.feature_extraction.text import TfidfVectorizer
from sklearn.linear_model import LinearRegression, LogisticRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import OneHotEncoder
from sklearn.svm import LinearSVC
from support import assert_scores, by_row, ranking, softmax, summary

import distgini
from distgini import InputError

pytestmark = pytest.mark.filterwarnings("ignore")
ROWS = np.random.default_rng(0).normal(size=(60, 4))
CLASSES = ROWS[:, :3].argmax(1)


def customers():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame(
        {
            "age": rng.normal(size=200),
            "visits": rng.integers(0, 9, 200),
            "city": pd.Categorical(rng.choice(["b", "a", "c"], 200), ["c", "b", "a"]),
        },
        index=[f"c{index}" for index in rng.permutation(200)],
    )
    labels = np.where(frame.age + (frame.city == "a") + rng.normal(size=200) > 0, "stays", "leaves")
    frame.loc[frame.index[::7], "age"] = np.nan
    return frame, labels


def test_a_pipeline_gets_its_columns_by_title_and_the_index_gives_the_ids():
    frame, labels = customers()
    encode = make_column_transformer((OneHotEncoder(), ["city"]), remainder="passthrough")
    model = make_pipeline(encode, HistGradientBoostingClassifier(max_iter=5)).fit(frame, labels)
    truth = pd.Series(labels, frame.index).sort_index()
    run = distgini.prioritize(model, frame[["visits", "city", "age"]].assign(note="x"), truth=truth)
    assert_scores(run.ranking, model.predict_proba(frame))
    assert list(by_row(run.ranking, "id")) == list(frame.index)
    assert run["classes"] == ["leaves", "stays"]
    assert run["misclassified"] == (model.predict(frame) != labels).sum()
    with pytest.raises(InputError, match="has no 'age'"):
        distgini.prioritize(model, frame.drop(columns="age"))


@pytest.mark.parametrize("library", ["xgboost", "lightgbm", "catboost"])
@pytest.mark.slow
def test_boosted_trees_get_categories_and_missing_values(library):
    module = __import__(library)
    frame, labels = customers()
    model = {
        "xgboost": lambda: module.XGBClassifier(n_estimators=5, enable_categorical=True, n_jobs=1),
        "lightgbm": lambda: module.LGBMClassifier(n_estimators=5, verbose=-1, n_jobs=1),
        "catboost": lambda: module.CatBoostClassifier(5, cat_features=["city"], verbose=0, thread_count=1),
    }[library]().fit(frame, (labels == "stays").astype(int))
    assert_scores(distgini.prioritize(model, frame).ranking, model.predict_proba(frame))


def test_a_function_gets_the_very_data_frame():
    frame = pd.DataFrame(
        {
            0: np.float32([1, np.nan, 3]),
            "count": pd.array([1, None, 3], "Int64"),
            "flag": [True, False, True],
            "word": pd.Series(["NA", None, ""], dtype=object),
            "string": ["a", np.nan, "c"],
            "mixed": pd.Series([1, "1", None], dtype=object),
            "size": pd.cut([1, 5, np.nan], [0, 2, 9]),
            "day": pd.to_datetime(["2020-01-01", None, "2020-06-01"]).tz_localize("Europe/Paris"),
            "label": [0, 1, 1],
        }
    )
    batches = []
    distgini.prioritize(lambda batch: batches.append(batch) or np.full((len(batch), 2), 0.5), frame)
    pd.testing.assert_frame_equal(batches[-1], frame)


def test_texts_images_paths_and_bytes_reach_a_function_as_they_are():
    pixels = np.random.default_rng(0).integers(0, 256, (6, 5, 7, 3), np.uint8)
    images = list(map(Image.fromarray, pixels))
    paths = [f"{index}.png" for index in range(6)]
    for image, path in zip(images, paths, strict=True):
        image.save(path)

    def of_pixels(batch):
        return softmax(np.stack(batch)[:, 0, 0] / 100)

    for model, inputs in (
        (of_pixels, pixels),
        (of_pixels, images),
        (lambda batch: of_pixels(list(map(Image.open, batch))), paths),
    ):
        assert_scores(distgini.prioritize(model, inputs).ranking, of_pixels(pixels))
    texts = ["good stuff", "bad stuff", "good", "so bad"]
    model = make_pipeline(TfidfVectorizer(), LogisticRegression()).fit(texts, [1, 0, 1, 0])
    for inputs in (texts, pd.Series(texts), np.array(texts)):
        assert_scores(distgini.prioritize(model, inputs).ranking, model.predict_proba(texts))
    assert_scores(
        distgini.prioritize(lambda batch: model.predict_proba(batch), texts).ranking,
        model.predict_proba(texts),
    )


def test_a_torch_module_keeps_its_mode_and_is_run_again_only_when_it_changed():
    import torch

    module = torch.nn.Sequential(
        torch.nn.Linear(4, 8), torch.nn.BatchNorm1d(8), torch.nn.Dropout(), torch.nn.Linear(8, 3)
    ).double()
    module[2].eval()
    rows = torch.tensor(ROWS)
    runs = [distgini.prioritize(module, rows, out="run") for _ in range(2)]
    assert [part.training for part in module] == [True, True, False, True]
    assert not module[1].running_mean.any() and module[0].weight.dtype == torch.float64
    module[3].weight.data *= 3
    dataset = torch.utils.data.TensorDataset(rows, torch.tensor(CLASSES))
    runs.append(distgini.prioritize(module, rows, out="run"))
    assert [run["rows_inferred"] for run in runs] == [60, 0, 60]
    with_labels = distgini.prioritize(module, dataset, method="consensus")
    expected = softmax(module.eval()(rows).detach().numpy())
    assert_scores(runs[-1].ranking, expected)
    assert with_labels["misclassified"] == (expected.argmax(1) != CLASSES).sum()


@pytest.mark.slow
def test_a_keras_model_is_reused_until_its_weights_change(keras):
    model = keras.Sequential([keras.Input((4,)), keras.layers.Dense(3, activation="softmax")])
    runs = [distgini.prioritize(model, ROWS, out="run") for _ in range(2)]
    model.set_weights([weights * 2 for weights in model.get_weights()])
    runs.append(distgini.prioritize(model, ROWS, out="run"))
    assert [run["rows_inferred"] for run in runs] == [60, 0, 60]
    assert_scores(runs[-1].ranking, model(ROWS).numpy())


@pytest.mark.slow
def test_transformers_objects_and_hugging_face_datasets():
    import datasets
    import small_models
    import transformers

    model, tokenizer, texts = small_models.bert(), small_models.tokenizer(), small_models.texts()
    expected = small_models.text_probabilities(model, tokenizer, texts)
    pipeline = transformers.pipeline("text-classification", model=model, tokenizer=tokenizer)
    assert_scores(distgini.prioritize(pipeline, texts).ranking, expected)
    features = datasets.Features(
        text=datasets.Value("string"), label=datasets.ClassLabel(names=["hot", "cold"])
    )
    dataset = datasets.Dataset.from_dict({"text": texts, "label": [0] * 20}, features).select(
        range(19, -1, -1)
    )
    run = distgini.prioritize((model, tokenizer), dataset)
    assert_scores(run.ranking, expected[::-1])
    assert run["misclassified"] == (expected.argmax(1) != 2).sum()
    with pytest.raises(InputError, match="needs its tokenizer"):
        distgini.prioritize(model, texts)

    pixels = np.random.default_rng(0).integers(0, 256, (6, 16, 16, 3), np.uint8)
    vit, processor = small_models.vit(), transformers.ViTImageProcessorPil(size={"height": 16, "width": 16})
    images = list(map(Image.fromarray, pixels))
    for inputs in (images, datasets.Dataset.from_dict({"image": images})):
        assert_scores(
            distgini.prioritize((vit, processor), inputs).ranking,
            small_models.image_probabilities(vit, pixels),
        )


def test_what_cannot_be_fingerprinted_is_never_reused():
    lock = threading.Lock()

    def predict(batch):
        with lock:
            return softmax(batch)

    assert [distgini.prioritize(predict, ROWS, out="run")["rows_inferred"] for _ in range(2)] == [60, 60]


def test_a_small_pool_starts_no_ray():
    code = (
        "import sys, numpy, distgini; distgini.prioritize(lambda rows: rows, numpy.eye(3));"
        "assert not {'ray', 'sklearn', 'torch', 'tensorflow'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-c", code], check=True, capture_output=True)


@pytest.mark.slow
def test_workers_and_long_work_move_an_object_to_ray(ray_running, monkeypatch):
    model = LogisticRegression().fit(ROWS, CLASSES)
    here = distgini.prioritize(model, ROWS, shard_rows=10)
    asked = distgini.prioritize(model, ROWS, shard_rows=10, workers=2)
    monkeypatch.setattr("distgini.execution.in_process._SECONDS_WORTH_RAY", 0)
    moved = distgini.prioritize(model, ROWS, shard_rows=10)
    [own] = here["devices"]
    assert own["pid"] not in [device["pid"] for device in asked["devices"]]
    assert sum(device["rows"] for device in moved["devices"] if device["pid"] != own["pid"]) == 50
    for run in (here, asked, moved):
        assert_scores(run.ranking, model.predict_proba(ROWS))


def test_other_options_take_objects_too():
    model, other = (LogisticRegression(C=strength).fit(ROWS, CLASSES) for strength in (1, 0.01))
    options = {"method": "consensus", "labels": {3: 1}}
    by_model = distgini.prioritize(model, ROWS, second_opinion=other, **options)
    by_outputs = distgini.prioritize(
        probabilities=model.predict_proba(ROWS), second_opinion=[other.predict_proba(ROWS)], **options
    )
    assert by_model["rows_labelled"] == 1
    assert list(by_model.ranking.id) == list(by_outputs.ranking.id)


@pytest.mark.parametrize(
    ("model", "inputs", "message"),
    [
        (3, ROWS, "expected a PyTorch module.*got an object of type int"),
        (LogisticRegression(), ROWS, "not fitted"),
        (LinearRegression().fit(ROWS, CLASSES), ROWS, "regression"),
        (LinearSVC().fit(ROWS, CLASSES), ROWS, "CalibratedClassifierCV"),
        (lambda rows: rows.argmax(1), ROWS, "one class for each row"),
        (lambda rows: rows[:2], ROWS, "each of 16 rows, but got 2×4"),
        (lambda rows: 1 / 0, ROWS, "ZeroDivisionError"),
        (softmax, {"x": ROWS}, "expected an array.*got dict"),
        (softmax, [np.zeros(2), np.zeros(3)], "differ in shape"),
        (softmax, ROWS[:0], "empty"),
        (softmax, pd.DataFrame(ROWS[:2], index=[5, 5]), "repeats"),
    ],
)
def test_a_bad_object_is_refused_with_what_was_expected(model, inputs, message):
    with pytest.raises(InputError, match=message):
        distgini.prioritize(model, inputs)


@pytest.mark.slow
def test_a_python_file_and_a_joblib_file_run_from_the_command_line(cli):
    import joblib

    frame, labels = customers()
    frame["city"] = frame.city.astype(str)
    encode = make_column_transformer((OneHotEncoder(), ["city"]), remainder="passthrough")
    model = make_pipeline(encode, HistGradientBoostingClassifier(max_iter=5)).fit(frame, labels)
    joblib.dump(model, "model.joblib")
    frame[["city", "age", "visits"]].to_csv("pool.csv", index_label="id")
    Path("mine.py").write_text(
        "import joblib\nmodel = joblib.load('model.joblib')\ndef predict(rows):\n    return "
        "model.predict_proba(rows)"
    )
    with pytest.raises(InputError, match=r"(?s)--trust.*FILE.py::NAME"):
        distgini.prioritize("model.joblib", "pool.csv")
    for name in ("model.joblib", "mine.py::model", "mine.py::predict"):
        cli("prioritize", "--model", name, "--trust", "--inputs", "pool.csv", "--out", "run")
        assert_scores(ranking(), model.predict_proba(frame))
    joblib.dump(model.fit(frame[::2], labels[::2]), "model.joblib")
    cli("prioritize", "--model", "mine.py::predict", "--inputs", "pool.csv", "--out", "run")
    assert_scores(ranking(), model.predict_proba(frame))
    assert json.dumps(summary()["reading"]).count('"id": "id"') == 1
