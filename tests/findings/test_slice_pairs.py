"""Slices of two columns, in simulated pools into which a weak pair is planted."""

from html import escape
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pytest
from simulation import TASK, assert_is_rare, labels_of, least_sure, simulate_model
from support import PageClient, classifier, label, latest, serving, summary

import distgini
from distgini.algorithms import pair_screen
from distgini.data.metadata.columns import normalized
from distgini.data.metadata.table import Metadata
from distgini.findings.slices import Slicer
from distgini.runs.rows import RunRows

N = 6000
P, CLEAN_TRUTH = classifier(N)
PREDICTIONS = TASK.predict(P, are_logits=False)
random = np.random.default_rng(1)
COUNTRY, PLAN = random.choice(["br", "de", "jp"], N), random.choice(["free", "pro", "team", "school"], N)
IS_PAIR = (COUNTRY == "br") & (PLAN == "pro")
CHANCE = random.random(N)


class Rows(RunRows):
    pool_indexes = ids = digests = metadata = None

    def __init__(self, predictions=PREDICTIONS, **columns):
        super().__init__(TASK, predictions)
        self.metadata = Metadata({name: normalized(pa.array(values)) for name, values in columns.items()})


def harmed(mask, share=0.5):
    """Return a truth by which a share of the masked rows is wrong, however sure the model is of them."""
    return np.where(mask & (share > CHANCE), (PREDICTIONS.key + 1) % 4, CLEAN_TRUTH)


def names(slices):
    return [(entry["column"], entry["value"]) for entry in slices]


def pairs_in(slices):
    return [entry for entry in slices if "parts" in entry]


TRUTH = harmed(IS_PAIR)


def test_a_weak_pair_leads_its_parents_with_its_counted_figures():
    slices = Slicer(Rows(country=COUNTRY, plan=PLAN)).worst_first(TRUTH)
    n_wrong = np.sum(IS_PAIR & (PREDICTIONS.key != TRUTH))
    rate = n_wrong / IS_PAIR.sum()
    assert slices[0] == {
        "column": "country & plan",
        "value": "br & pro",
        "parts": [{"column": "country", "value": "br"}, {"column": "plan", "value": "pro"}],
        "rows": IS_PAIR.sum(),
        "labelled": IS_PAIR.sum(),
        "mistakes_found": n_wrong,
        "error_rate": pytest.approx(rate, abs=1e-6),
        "error_rate_interval": [rate, rate],
        "basis": "counted",
        "weak": True,
    }
    assert set(names(slices[1:3])) == {("country", "br"), ("plan", "pro")}
    assert len(slices) == 1 + 4 + 3 + 4


def test_a_small_pair_leads_its_parent_although_small_slices_count_for_less():
    device = np.where(np.arange(N) % 100, "phone", "watch")
    is_pair = (COUNTRY == "br") & (device == "watch")
    truth = np.where(is_pair, harmed(is_pair, 1), harmed(COUNTRY == "br", 0.5))
    truth[~is_pair & (COUNTRY != "br")] = PREDICTIONS.key[~is_pair & (COUNTRY != "br")]
    slices = Slicer(Rows(country=COUNTRY, device=device)).worst_first(truth)
    assert names(slices[:2]) == [("country & device", "br & watch"), ("country", "br")]


def test_a_predicted_class_pairs_with_a_column():
    truth = harmed((PREDICTIONS.group == 2) & (PLAN == "team"))
    slices = Slicer(Rows(country=COUNTRY, plan=PLAN)).worst_first(labels_of(truth, np.arange(1000)))
    assert names(pairs_in(slices)) == names(slices[:1]) == [("predicted & plan", "2 & team")]


def test_a_queue_finds_a_pair_of_which_the_model_is_unsure():
    p = P.copy()
    p[IS_PAIR] = np.random.default_rng(0).dirichlet([3] * 4, IS_PAIR.sum())
    predictions = TASK.predict(p, are_logits=False)
    labels = labels_of(CLEAN_TRUTH, least_sure(predictions, 150))
    first = Slicer(Rows(predictions, country=COUNTRY, plan=PLAN)).worst_first(labels)[0]
    assert (first["value"], first["weak"], first["basis"]) == ("br & pro", True, "model")
    assert first["error_rate"] == pytest.approx(np.mean((predictions.key != CLEAN_TRUTH)[IS_PAIR]), abs=0.12)


def test_a_weak_country_brings_no_pairs_even_with_a_column_that_lies_within_it():
    city = np.char.add(COUNTRY, np.random.default_rng(2).choice(["north", "south"], N))
    slices = Slicer(Rows(country=COUNTRY, plan=PLAN, city=city)).worst_first(harmed(COUNTRY == "br"))
    assert slices[0]["weak"]
    assert not pairs_in(slices)


def test_a_pair_is_listed_once_although_another_column_repeats_one_of_its_own():
    rows = Rows(country=COUNTRY, plan=PLAN, currency=np.char.upper(COUNTRY))
    [pair] = pairs_in(Slicer(rows).worst_first(TRUTH))
    assert pair["rows"] == IS_PAIR.sum()


def test_a_pair_is_found_and_counted_in_full_where_only_some_rows_are_searched(monkeypatch):
    monkeypatch.setattr(pair_screen, "_ROW_BUDGET", 0)
    monkeypatch.setattr(pair_screen, "_FEWEST_ROWS", N // 3)
    country = np.resize(["br", "de", "jp"], N)  # every third row would miss "de"
    is_pair = (country == "de") & (PLAN == "pro")
    first = Slicer(Rows(country=country, plan=PLAN)).worst_first(harmed(is_pair))[0]
    assert (first["value"], first["labelled"]) == ("de & pro", is_pair.sum())


@pytest.mark.parametrize(
    ("kind", "n_labels"), [("calibrated", 300), ("overconfident", 2000), ("sure and wrong", 2000)]
)
def test_among_thousands_of_like_pairs_hardly_any_run_lists_one(kind, n_labels):
    rng, has_pair = np.random.default_rng(0), []
    for seed in range(20):
        predictions, truth = simulate_model(kind, 2000, seed)
        rows = Rows(predictions, **{name: rng.integers(0, 8, 2000) for name in "abcdefghij"})
        labels = labels_of(truth, least_sure(predictions, n_labels))
        has_pair.append(bool(pairs_in(Slicer(rows).worst_first(labels))))
    assert_is_rare(has_pair, 0.02)


def test_pairs_whose_values_join_to_the_same_text_keep_their_own_rows():
    rng = np.random.default_rng(2)
    left, right = rng.choice(["a & b", "a", "x", "y"], N), rng.choice(["c", "b & c", "x", "y"], N)
    masks = {
        values: (left == values[0]) & (right == values[1]) for values in [("a & b", "c"), ("a", "b & c")]
    }
    slicer = Slicer(Rows(left=left, right=right))
    pairs = pairs_in(slicer.worst_first(harmed(np.any(list(masks.values()), axis=0))))
    assert {entry["value"] for entry in pairs} == {'"a & b" & c', 'a & "b & c"'}
    for entry in pairs:
        values = tuple(part["value"] for part in entry["parts"])
        np.testing.assert_array_equal(slicer.mask(entry["column"], entry["value"]), masks[values])


class ExactSample:
    """Stands for a random sample whose intervals are the true numbers of mistakes, and counts its calls."""

    def __init__(self, truth):
        self.is_mistake, self.n_calls = PREDICTIONS.key != truth, 0

    def intervals_by_group(self, values, codes, fewest_draws):
        self.n_calls += 1
        return {code: (total, total) for code, total in enumerate(np.bincount(codes, self.is_mistake))}


def test_pairs_that_share_rows_each_get_their_own_interval():
    shop = np.random.default_rng(2).integers(0, 4, N)
    masks = [IS_PAIR, (COUNTRY == "de") & (PLAN == "free"), (PREDICTIONS.group == 1) & (shop == 0)]
    truth = harmed(np.any(masks, axis=0), 0.8)
    slicer, sample = Slicer(Rows(country=COUNTRY, plan=PLAN, shop=shop)), ExactSample(truth)
    pairs = pairs_in(slicer.worst_first(labels_of(truth, np.arange(3000)), sample))
    assert {entry["value"] for entry in pairs} == {"br & pro", "de & free", "1 & 0"}
    for entry in pairs:
        rate = sample.is_mistake[slicer.mask(entry["column"], entry["value"])].mean()
        assert entry["error_rate_interval"] == pytest.approx([rate, rate])
    assert sample.n_calls <= 4 + 3


@pytest.mark.parametrize("n_labels", [9, N])
def test_the_sample_is_not_asked_where_no_slice_can_use_an_interval(n_labels):
    sample = ExactSample(TRUTH)
    Slicer(Rows(country=COUNTRY, plan=PLAN)).worst_first(labels_of(TRUTH, np.arange(n_labels)), sample)
    assert sample.n_calls == 0


MARKUP = "<b>pro</b> {{ 1 }}"
METADATA = pd.DataFrame({"country": COUNTRY, "plan": np.where(PLAN == "pro", MARKUP, PLAN)})


def test_the_terminal_the_report_and_the_metrics_have_the_pair(cli):
    pd.DataFrame(P).add_prefix("p_").assign(label=TRUTH, **METADATA).to_csv("p.csv", index=False)
    printed = cli("nightly", "--probabilities", "p.csv", "--out", "nights", "--prometheus", "night.prom")
    assert f"The model is weak on country = br and plan = {MARKUP}. " in printed
    report = Path(latest(), "report.html").read_text()
    assert f"country = <bdi>br</bdi> and plan = <bdi>{escape(MARKUP)}</bdi>" in report
    assert MARKUP not in report
    n_weak_singles = sum(entry["weak"] for entry in summary(latest())["slices"][1:])
    [gauge] = [
        line
        for line in Path("night.prom").read_text().splitlines()
        if line.startswith("distgini_weak_slices")
    ]
    assert float(gauge.split()[-1]) == n_weak_singles + 1


def rank_with_some_labels():
    return distgini.prioritize(
        probabilities=P, metadata=METADATA, labels=dict(enumerate(TRUTH[:800])), out="run"
    )


def test_labelling_more_of_a_pair_hands_out_its_rows_and_gives_it_an_interval():
    rank_with_some_labels()
    with PageClient(random_share=0.5) as page:
        page.call("slices")
        assert IS_PAIR[label(page, TRUTH, 100, slice=0)].sum() == 100
    first = rank_with_some_labels()["slices"][0]
    low, high = first["error_rate_interval"]
    assert (first["column"], first["basis"]) == ("country & plan", "sample")
    assert low < np.mean((PREDICTIONS.key != TRUTH)[IS_PAIR]) < high


@pytest.mark.slow
def test_a_click_on_a_pair_puts_its_rows_at_the_head_of_the_queue(page):
    rank_with_some_labels()
    with serving() as server:
        page.goto(server.url)
        page.click("#to-slices")
        page.click("[data-slice='0']")
        page.wait_for_selector(f"#like:has-text('country = br and plan = {MARKUP}')")
        page.wait_for_selector(f".card.current .metadata:has-text('country br'):has-text('plan {MARKUP}')")
