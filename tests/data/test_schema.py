"""Files as other tools write them: each is read rightly, or warned of, or refused."""

import json
import random
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from support import by_row, ranking, softmax, summary

import distgini
from distgini.data.dataset import Dataset

P = np.array(
    [
        [0.9, 0.06, 0.04],
        [0.2, 0.7, 0.1],
        [0.36, 0.33, 0.31],
        [0.05, 0.15, 0.8],
        [0.5, 0.45, 0.05],
        [0.1, 0.85, 0.05],
        [0.3, 0.1, 0.6],
        [0.62, 0.3, 0.08],
    ]
)
CLASSES, IDS = ["cat", "dog", "fox"], [f"im{row}.jpg" for row in range(8)]
TRUTH, TOP = np.array([0, 1, 2, 2, 1, 1, 2, 0]), P.argmax(axis=1)
NAMES = np.array(CLASSES)
PLACES = [f"p.csv#{row}" for row in range(8)]
SHUFFLED = [57, 12, 88, 3, 9, 40, 26, 71]
RUN = ("prioritize", "--out", "run", "--probabilities")


def frame(titles=CLASSES, p=P, **before):
    return pd.DataFrame(before | dict(zip(titles, p.T, strict=True)))


def csv(table, name="p.csv", **options):
    table.to_csv(name, **{"index": False} | options)
    return name


def check(ids, p=P):
    assert by_row(ranking(), "id").tolist() == list(map(str, ids))
    assert by_row(ranking()) == pytest.approx(1 - (p**2).sum(axis=1))
    assert by_row(ranking(), "predicted").tolist() == p.argmax(axis=1).tolist()


@pytest.mark.parametrize(
    ("table", "ids", "classes"),
    [
        (frame(["c0", "c1", "c2"], img=IDS), IDS, "012"),
        (frame(ImageId=range(101, 109)), range(101, 109), CLASSES),
        (frame(sample=SHUFFLED), SHUFFLED, CLASSES),
        (frame(winner=NAMES[TOP]), PLACES, CLASSES),
        (frame(id=IDS).assign(pred_label=TOP, fold=1, seconds=0.003, best=P.max(axis=1)), IDS, CLASSES),
        (frame(["normal", "attack", "target"], id=IDS), IDS, ["normal", "attack", "target"]),
        (frame(["P(cat)", "P(dog)", "P(fox)"]), PLACES, CLASSES),
        (frame(["p1", "p2", "p3"]), PLACES, "123"),
        (frame(["a_2_p", "a_0_p", "a_1_p"], P[:, [2, 0, 1]]), PLACES, "012"),
        (frame(["logit_0", "logit_1", "logit_2"], np.log(P), loss=P[:, 0] * 7, epoch=3), PLACES, "012"),
        (frame(CLASSES, np.log(P), key=SHUFFLED).assign(guess=TOP), SHUFFLED, CLASSES),
        (pd.DataFrame({"filename": IDS, "kilobytes": P[:, 0] * 9, "prob": list(P)}), IDS, "012"),
        (pd.DataFrame({"filename": IDS, "anything": P.tolist()}), IDS, "012"),
        (frame([3, 7, 9]), PLACES, "379"),
    ],
)
def test_the_content_decides_which_column_is_which(cli, table, ids, classes):
    cli(*RUN, csv(table))
    check(ids)
    assert summary()["classes"] == list(classes)


def test_the_reading_is_said_recorded_and_can_be_inspected(cli):
    csv(frame(id=IDS).assign(pred_label=TOP, label=TRUTH))
    said = "ids from 'id'; outputs from 'cat', 'dog', 'fox'; labels from 'label'; other columns: 'pred_label'"
    shown = cli("inspect", "--probabilities", "p.csv")
    assert all(
        part in shown
        for part in (said, "8 rows", "Outputs: probabilities", "3: cat, dog, fox", "Truth: 8 of 8")
    )
    assert not Path("run").exists()
    assert said in cli(*RUN, "p.csv")
    assert (summary()["reading"][0]["outputs"], summary()["reading"][0]["left_out"]) == (
        CLASSES,
        ["'pred_label'"],
    )


def test_the_user_overrules_each_part(cli):
    both = pd.concat([frame(["a0", "a1", "a2"], P[::-1], id="x", key=IDS), frame(["b0", "b1", "b2"])], axis=1)
    csv(both.assign(label=0, expert=TRUTH))
    assert "--output-columns" in cli(*RUN, "p.csv", status=2)
    cli(*RUN, "p.csv", "--output-columns", "b*", "--id-column", "key", "--label-column", "expert")
    check(IDS)
    assert summary()["misclassified"] == 2
    assert "Did you mean 'key'" in cli(
        "inspect", "--probabilities", csv(frame(key=IDS)), "--id-column", "kay", status=2
    )


def test_r_and_json_lines(cli):
    lines = [f'"{row + 1}" {" ".join(map(str, p))}' for row, p in enumerate(P)]
    Path("p.csv").write_text("\n".join(['"cat" "dog" "fox"', *lines]))
    cli(*RUN, "p.csv")
    check(PLACES)
    for outputs in (P.tolist(), frame().to_dict("records")):
        Path("p.jsonl").write_text(
            "\n".join(json.dumps({"id": name, "probs": p}) for name, p in zip(IDS, outputs, strict=True))
        )
        cli(*RUN, "p.jsonl")
        check(IDS)


def test_an_index_that_is_no_count_is_the_id(cli):
    csv(frame().set_axis(SHUFFLED), index=True)
    csv(pd.DataFrame({"label": NAMES[TRUTH]}, SHUFFLED).sort_index(), "y.csv", index=True)
    assert "8 matched by index" in cli(*RUN, "p.csv", "--truth", "y.csv")
    check(SHUFFLED)
    assert summary()["misclassified"] == 2


def test_fractions_are_no_labels(cli):
    cli(*RUN, csv(pd.DataFrame({"id": range(8), "label": P[:, 0]})))
    check(range(8), np.c_[1 - P[:, 0], P[:, 0]])


def test_a_row_that_equals_the_header_stays(cli):
    cli(*RUN, csv(frame([0, 1], p := np.array([[0.5, 0.5], [0, 1], [0.2, 0.8]])), float_format="%g"))
    check(PLACES[:3], p)


@pytest.mark.parametrize(
    ("table", "more", "message"),
    [
        (pd.DataFrame({"filename": IDS, "predicted": NAMES[TOP], "prob": P.max(axis=1)}), (), "top-1"),
        (pd.DataFrame({"label": ["yes", "no"] * 4, "score": P.max(axis=1) / 2 + 0.5}), (), "top-1"),
        (pd.DataFrame({"size": P[:, 0], "prob": "high"}), (), "'prob' holds 'high'"),
        (frame()[:0], (), "no rows"),
        (frame(), ("--classes", "dog,cat,fox"), "has cat, dog, fox"),
    ],
)
def test_refusals_name_the_cause(cli, table, more, message):
    assert message in cli(*RUN, csv(table), *more, status=2)


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (frame(["p0", "p1", "p2"], -np.sort(-P)), "look like ranks"),
        (frame(labels=TOP), "labels equal the predictions"),
        (frame(label=NAMES[(TOP + 1) % 3]), "in the order dog, fox, cat"),
        (pd.DataFrame({"p": P[:, 0], "label": [1, -1] * 4}), "--classes=-1,1"),
    ],
)
def test_cross_checks_name_the_likely_cause(cli, table, message):
    assert message in cli(*RUN, csv(table))
    assert message in " ".join(summary()["warnings"])


def test_truth_by_position_over_several_files_names_their_order(cli):
    Path("parts").mkdir()
    for number, rows in ((2, P[:4]), (10, P[4:])):
        np.save(f"parts/part_{number}.npy", rows)
    np.save("y.npy", TRUTH)
    assert "part_10.npy, part_2.npy" in cli(*RUN, "parts", "--truth", "y.npy")


@pytest.mark.parametrize(
    ("content", "rows"),
    [
        ('income,age\n"52,000",31\n950,22\n', [[52000, 31], [950, 22]]),
        ("income;age\n52.000,5;31\n1,250;22\n", [[52000.5, 31], [1.25, 22]]),
        ("income;age\n52,000;31\n950;22\n", None),
    ],
)
def test_commas_in_numbers_are_decided_for_the_file(content, rows):
    Path("x.csv").write_text(content)
    if rows is None:
        with pytest.raises(distgini.InputError, match="thousands or decimals"):
            Dataset(["x.csv"])
    else:
        assert Dataset(["x.csv"]).sources[0].data.read(0, 2).tolist() == rows


def test_rank_can_be_told_that_small_values_are_logits():
    ranked = distgini.rank("deepgini", P, outputs="logits")
    assert by_row(ranked) == pytest.approx(1 - (softmax(P) ** 2).sum(axis=1))


def _random_files(chance):
    """Outputs and truth in a random mix of forms. Returns the options, the probabilities and the truth."""
    numbers = np.random.default_rng(chance.randrange(2**32))
    rows, count = chance.choice([9, 30]), chance.choice([2, 3, 12])
    p = numbers.dirichlet([0.7] * count, rows).clip(1e-4).round(5)
    truth = numbers.integers(0, count, rows)
    words = [*chance.sample(["cat", "attack", "target", "other", "dog", "rank", "source"], 2), *"abcdefghjk"][
        :count
    ]
    pattern = chance.choice(
        ["{word}", "p_{word}", "{word}_prob", "c{number}", "prob_{number}", "class {number} p", "list"]
    )
    values = np.log(p) + 3 if chance.random() < 0.3 else p
    outputs = {pattern.format(word=word, number=n): values[:, n] for n, word in enumerate(words)}
    if pattern == "list":
        outputs = {"probs": values.tolist()}
    elif chance.random() < 0.5:
        outputs = dict(sorted(outputs.items()))
    extras = {
        "pred_label": p.argmax(axis=1),
        "confidence": p.max(axis=1),
        "fold": 2,
        "note": "x y",
        "width": numbers.integers(99, 103, rows),
    }
    extras = dict(chance.sample(sorted(extras.items()), chance.randrange(4)))
    table = pd.DataFrame(extras | outputs if chance.random() < 0.3 else outputs | extras)
    labels = pd.DataFrame(
        {chance.choice(["label", "target", "y_true"]): np.array(words)[truth] if "word" in pattern else truth}
    )
    ids = chance.choice([[f"r{row}.png" for row in range(rows)], numbers.permutation(rows * 3)[:rows]])
    where = chance.choice(["id", "ImageId", "img", "index", None])
    for one in (table, labels):
        if where == "index":
            one.index = ids
        elif where:
            one.insert(0, where, ids)
    labels = labels.sample(frac=1, random_state=1) if where else labels
    suffix = chance.choice([".csv", ".csv", ".parquet", ".jsonl"][: 3 if where == "index" else 4])
    sep = chance.choice(",;\t")
    for name, one in (("p", table), ("y", labels)):
        if suffix == ".csv":
            one.to_csv(
                name + suffix,
                sep=sep,
                index=where == "index" or chance.random() < 0.3,
                decimal="," if sep == ";" else ".",
            )
        elif suffix == ".parquet":
            one.to_parquet(name + suffix)
        else:
            one.to_json(name + suffix, orient="records", lines=True)
    return {"probabilities": "p" + suffix, "truth": "y" + suffix}, p / p.sum(axis=1, keepdims=True), truth


@pytest.mark.slow
def test_any_mix_of_forms_gives_the_clean_result_or_a_refusal():
    refused = 0
    for seed in range(150):
        given, p, truth = _random_files(random.Random(seed))
        try:
            found = distgini.prioritize(**given, out=f"run{seed}")
        except distgini.InputError:
            refused += 1
            continue
        assert by_row(ranking(f"run{seed}")) == pytest.approx(1 - (p**2).sum(axis=1), abs=1e-4), seed
        assert (found["rows_with_truth"], found["misclassified"]) == (
            len(p),
            np.sum(p.argmax(axis=1) != truth),
        ), seed
    assert refused < 15
