"""Second opinions and embedders, and the methods that dnn-tip and uncertainty-wizard also have."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import by_row, ranking, softmax, summary

import distgini
from distgini.models import backends
from distgini.models.base import ModelSpec

ROWS, NAMES = 3000, ["cat", "dog", "fox", "owl"]
RANDOM = np.random.default_rng(0)
TRUTH, FOOLED = RANDOM.integers(0, 4, ROWS), RANDOM.random(ROWS) < 0.15


@pytest.fixture(autouse=True)
def _same_draws_in_any_order():
    RANDOM.bit_generator.state = np.random.default_rng(1).bit_generator.state


def classifier(skill, seen=TRUTH):
    return softmax(skill * (np.eye(4)[seen] * np.asarray(skill) + RANDOM.normal(size=(ROWS, 4))))


CLEAN, GOOD, WEAK = classifier(3), classifier(3), classifier(1)
ATTACKED = np.where(FOOLED[:, None], classifier(5, (TRUTH + 1) % 4), CLEAN)


def quality(p, **more):
    return distgini.apfd(distgini.rank("consensus", p, **more).row, p.argmax(axis=1) != TRUTH, normalize=True)


def test_a_good_opinion_finds_confident_mistakes():
    assert quality(ATTACKED) < 0.5 < 0.95 < quality(ATTACKED, second_opinions=[np.log(GOOD)])


@pytest.mark.parametrize("opinion", [WEAK, GOOD[::-1], CLEAN], ids=["weak", "random", "copied"])
def test_a_poor_opinion_counts_for_little_and_does_no_harm(opinion):
    assert quality(CLEAN, second_opinions=[opinion]) > quality(CLEAN) - 0.02
    weights = distgini.rank("consensus", CLEAN, second_opinions=[opinion, GOOD]).attrs["weights"]
    assert weights["second opinion 1"] < weights["second opinion 2"] / 10


def test_a_weak_opinion_does_not_drown_a_very_sure_model():
    sure = softmax(4 * np.log(classifier(2)))
    assert quality(sure, second_opinions=[classifier(1.3)]) > quality(sure) - 0.01


def test_neighbours_count_for_nothing_where_each_class_has_one_row():
    features = RANDOM.normal(size=(300, 20))
    p = softmax(RANDOM.uniform(5, 15, (300, 1)) * np.eye(300))
    assert distgini.rank("consensus", p, features=features).attrs["weights"]["pool neighbours"] < 1e-4


def test_an_embedder_helps_with_training_rows_or_without_but_the_models_own_features_are_none():
    vectors, train = (np.eye(12)[TRUTH] * 4 + RANDOM.normal(size=(ROWS, 12)) for _ in range(2))
    assert quality(ATTACKED, embeddings=vectors) > 0.9
    assert quality(ATTACKED, embeddings=vectors, train_embeddings=train, train_labels=TRUTH) > 0.95
    p = softmax(vectors @ RANDOM.normal(size=(12, 4)))
    assert distgini.rank("consensus", p, embeddings=vectors).equals(
        distgini.rank("consensus", p, features=vectors)
    )
    labels = np.where(np.arange(ROWS) < 200, TRUTH, -1)
    first = distgini.rank("adaptive", ATTACKED, embeddings=vectors, labels=labels)[:100]
    assert np.mean(FOOLED[first.row[~first.random]]) > 0.85


def test_saved_opinions_are_matched_by_id_and_name_and_compared(cli):
    ids = [f"r{row}" for row in range(ROWS)]
    pd.DataFrame(ATTACKED, columns=NAMES).assign(id=ids).to_parquet("p.parquet")
    other = pd.DataFrame(GOOD, columns=NAMES).assign(id=ids).sample(frac=1, random_state=0)
    other[["owl", "id", "cat", "fox", "dog"]].to_csv("old.csv", index=False)
    given = ("prioritize", "--probabilities", "p.parquet", "--out", "run", "--second-opinion", "old.csv")
    cli(*given, "--method", "disagreement", "--method", "ensemble")
    ours, theirs = ATTACKED.argmax(axis=1), GOOD.argmax(axis=1)
    first = ranking("run", "disagreement").row[: np.sum(ours != theirs)].to_numpy()
    assert (ours[first] != theirs[first]).all()
    assert by_row(ranking("run", "ensemble")) == pytest.approx(
        1 - (ATTACKED + GOOD).max(axis=1) / 2, abs=1e-6
    )

    true = np.mean(ours == TRUTH) - np.mean(theirs == TRUTH)
    for count, width in ((100, 0.15), (len(first), 1e-3)):
        pd.DataFrame({"id": np.array(ids)[first[:count]], "label": TRUTH[first[:count]]}).to_csv(
            "y.csv", index=False
        )
        assert "accuracy differs" in cli(*given, "--labels", "y.csv")
        low, high = summary()["comparison"][0]["difference_interval"]
        assert low - 1e-9 <= true <= high + 1e-9 < low + width
    assert (
        pd.read_csv("run/worse.csv").id.tolist()
        == np.array(ids)[(theirs == TRUTH) & (ours != TRUTH)].tolist()
    )

    for broken, message in (
        (other[1:], "2,999 of the 3,000"),
        (other.rename(columns={"owl": "bat"}), "has the classes"),
    ):
        broken.to_csv("old.csv", index=False)
        assert message in cli(*given, status=2)


@pytest.mark.usefixtures("ray_running")
def test_a_second_model_inherits_the_preprocessing_unless_its_file_says_otherwise(digits, keras, cli):
    keras.Sequential([keras.Input((8, 8, 1)), keras.layers.Flatten()]).save("pixels.keras")
    np.save("x.npy", digits.x.astype(np.float32))
    Path("other.toml").write_text(f"model = '{digits.model}'\nscale = -0.004\nmean = -1")
    given = (
        "prioritize",
        "--model",
        digits.model,
        "--inputs",
        "x.npy",
        "--scale",
        1 / 255,
        "--out",
        "run",
        "--method",
        "consensus",
    )
    cli(
        *given,
        "--second-opinion",
        digits.model,
        "--second-opinion",
        "other.toml",
        "--embedder",
        "pixels.keras",
    )
    same, inverted = (one["disagreements"] for one in summary()["comparison"])
    assert same == 0 < 300 < inverted
    assert "embedder's classifier" in summary()["methods"]["consensus"]["weights"]


@pytest.mark.parametrize(("method", "peer"), [("mdsa", "MDSA"), ("mlsa", "MLSA")])
def test_gaussian_surprise_equals_dnn_tips(method, peer):
    from dnn_tip import surprise

    train, features = (
        np.eye(5)[TRUTH] + 9 * FOOLED[:, None] + RANDOM.normal(size=(ROWS, 5)) for _ in range(2)
    )
    theirs = surprise.MultiModalSA.build_by_class(train, TRUTH, lambda rows, _: getattr(surprise, peer)(rows))
    ours = distgini.rank(method, CLEAN, features=features, train_features=train, train_labels=TRUTH)
    assert by_row(ours) == pytest.approx(theirs(features, CLEAN.argmax(axis=1)), rel=1e-4)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
@pytest.mark.usefixtures("ray_running")
def test_committees_equal_uncertainty_wizards(digits, keras, cli):
    from uncertainty_wizard.quantifiers import MeanSoftmax, VariationRatio

    ours = distgini.rank("ensemble", CLEAN, second_opinions=[GOOD, WEAK])
    assert by_row(ours) == pytest.approx(
        1 - MeanSoftmax.calculate(np.stack([CLEAN, GOOD, WEAK], 1))[1], abs=1e-6
    )
    given = ("prioritize", "--inputs", digits.pool, "--out", "run", "--method", "mc-dropout", "--model")
    assert "needs dropout layers" in cli(*given, digits.model, status=2)
    keras.Sequential(
        [keras.Input((8, 8, 1)), keras.layers.Dropout(0.2), keras.saving.load_model(digits.model)]
    ).save("m.keras")
    cli(*given, "m.keras")
    predictor = backends.predictor(ModelSpec(backends.inspect("m.keras", None, False)))
    expected = VariationRatio.calculate(predictor.predict(digits.x, frozenset(["dropout"]))["dropout"])[1]
    assert expected.max() > 0.3
    assert by_row(ranking("run", "mc-dropout")) == pytest.approx(expected)
