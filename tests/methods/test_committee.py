"""Second opinions from files and models, and the committees that uncertainty-wizard also has."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from method_inputs import (
    ATTACKED,
    CLEAN,
    GOOD,
    ROWS,
    TRUTH,
    WEAK,
)
from support import by_row, ranking, summary

import distgini
from distgini.models import backends
from distgini.models.base import ModelSpec

NAMES = ["cat", "dog", "fox", "owl"]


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
@pytest.mark.slow
def test_a_second_model_inherits_the_preprocessing_unless_its_file_says_otherwise(digits, keras, cli):
    keras.Sequential([keras.Input((8, 8, 1)), keras.layers.Flatten()]).save("pixels.keras")
    np.save("x.npy", digits.x.astype(np.float32))
    Path("other.toml").write_text(f"model = '{digits.model}'\nscale = -0.004\nmean = -1")
    model = ("--model", digits.model, "--inputs", "x.npy", "--scale", 1 / 255)
    opinions = ("--second-opinion", digits.model, "--second-opinion", "other.toml")
    embedder = ("--embedder", "pixels.keras")
    cli("prioritize", *model, *opinions, *embedder, "--method", "consensus", "--out", "run")
    same, inverted = (one["disagreements"] for one in summary()["comparison"])
    assert same == 0 < 300 < inverted
    assert "embedder's classifier" in summary()["methods"]["consensus"]["weights"]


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
