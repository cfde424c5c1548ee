"""One rule matches everything beside a pool to its rows. Each row's own class and site are the oracle."""

import numpy as np
import pandas as pd
import polars as pl
import pyarrow as pa
import pytest
from support import by_row, classifier

import distgini
from distgini import InputError

pytestmark = pytest.mark.slow
N_ROWS = 24
OUTPUTS = ["p0", "p1", "p2", "p3"]
P, TRUTH = classifier(N_ROWS, skill=1)
FRAME = pd.DataFrame(P, columns=OUTPUTS).assign(
    label=TRUTH,
    site=[f"site {row}" for row in range(N_ROWS)],
    id=np.random.default_rng(1).permutation(N_ROWS),
)
SHUFFLED = FRAME.sample(frac=1, random_state=0)
SPLIT = SHUFFLED[:16]


def rank(pool, **options):
    return distgini.prioritize(probabilities=pool, quiet=True, **options)


def assert_own(run, rows, doubts=0):
    """Check that each of these rows, which were the pool, has its own class and site."""
    assert run["misclassified"] == np.sum(rows[OUTPUTS].to_numpy().argmax(1) != rows.label)
    assert list(by_row(run.queue, "site")) == list(rows.site)
    assert sum("pair it differently" in warning for warning in run["warnings"]) == doubts


def saved(frame, name, **options):
    frame.to_csv(name, **options)
    return name


@pytest.mark.parametrize(
    ("pool", "truth", "metadata"),
    [
        (SPLIT[OUTPUTS], FRAME.label, FRAME[["site"]]),  # by index, from more rows
        (SPLIT[OUTPUTS].to_numpy(), SPLIT.label, SPLIT[["site"]]),  # the pool has lost its index
        (SPLIT[OUTPUTS], pd.Series(SPLIT.label.to_numpy()), SPLIT.site.reset_index(drop=True)),  # they have
        (SPLIT[["id", *OUTPUTS]], FRAME[["id", "label"]], FRAME[["id", "site"]]),  # by the same column
        (SPLIT[OUTPUTS], SPLIT[["id", "label"]].assign(id=-SPLIT.id), SPLIT[["site"]]),  # unknown ids
        (SPLIT[OUTPUTS], pl.Series(SPLIT.label), pl.DataFrame({"site": list(SPLIT.site)})),
        (pl.from_pandas(SPLIT[OUTPUTS]), pa.array(SPLIT.label), pa.Table.from_pandas(SPLIT[["site"]])),
    ],
)
def test_objects_go_by_ids_then_by_index_then_by_position(pool, truth, metadata):
    assert_own(rank(pool, truth=truth, metadata=metadata), SPLIT)


def test_files_go_by_the_same_rule():
    named = SPLIT.assign(id=SPLIT.id + 1000)
    others = named[::-1]
    truth = saved(others[["id", "label"]], "truth.csv", index=False)
    by_position = saved(named[["site"]].assign(size=1.5).iloc[:, ::-1], "sites.csv", index=False)
    assert_own(rank(named[["id", *OUTPUTS]], truth=truth, metadata=by_position), SPLIT)
    pool = saved(named[["id", *OUTPUTS]], "pool.csv", index=False)
    by_id = others.set_index("id")
    assert_own(rank(pool, truth=by_id.label, metadata=pl.from_pandas(others[["id", "site"]])), SPLIT)
    assert_own(rank(pool, truth=named.label, metadata=by_id.site), SPLIT)


def test_where_index_and_position_disagree_the_message_tells_how_to_choose():
    pool = SHUFFLED[OUTPUTS].to_numpy()
    for option, value in (("metadata", ["site"]), ("truth", ["label"]), ("second_opinion", OUTPUTS)):
        with pytest.raises(InputError, match=rf"^{option}: its index and .*reset_index.*sort_index"):
            rank(pool, method="consensus", **{option: SHUFFLED[value]})
    assert_own(rank(pool, truth=SHUFFLED.label, metadata=SHUFFLED.site.reset_index(drop=True)), SHUFFLED, 1)
    with pytest.raises(InputError, match=r"^embeddings: .*set_axis\(pool.index\).*loc\[pool.index\]"):
        rank(SHUFFLED[OUTPUTS], embeddings=pd.DataFrame(pool), thin=True)
    assert_own(rank(SHUFFLED[OUTPUTS], truth=FRAME.label, metadata=FRAME.site), SHUFFLED, 2)


def test_a_series_beside_an_array_or_a_file_is_not_taken_for_ids_in_silence():
    with pytest.raises(InputError, match="has 24 labels, but there are 16 rows"):
        rank(SPLIT[OUTPUTS].to_numpy(), truth=FRAME.label)
    pool = saved(SHUFFLED[["id", *OUTPUTS]], "pool.csv", index=False)
    assert_own(rank(pool, truth=SHUFFLED.label, metadata=FRAME[["id", "site"]]), SHUFFLED, doubts=1)


def test_the_truth_of_another_part_of_the_frame_is_refused():
    with pytest.raises(InputError, match="its index, such as '16', does not cover the pool's ids"):
        rank(FRAME[OUTPUTS][8:16], truth=FRAME.label[16:])


def test_labels_never_go_by_position():
    with pytest.raises(InputError, match=r"labels: its index has .* only numbered from 0"):
        rank(SPLIT[OUTPUTS].to_numpy(), labels=SPLIT.label)


def test_a_column_of_ids_and_the_ids_of_the_run_each_keep_their_meaning():
    pool = FRAME[["id", *OUTPUTS]]
    first = FRAME[:8]
    run_ids = pd.DataFrame({"id": first.index.astype(str), "label": first.label})
    for labels in (first[["id", "label"]], first.label, dict(first.label), run_ids):
        run = rank(pool, labels=labels, trained_on=first)
        assert dict(zip(run.results.id, run.results.label.astype(int), strict=True)) == {
            str(row): label for row, label in first.label.items()
        }
    with pytest.raises(InputError, match="fit both the pool's index and the pool's column of ids"):
        rank(pool, labels=first[["id", "label"]].set_axis(range(100, 108)))


def test_ids_that_the_pool_may_not_have_are_announced():
    run = rank(SPLIT[OUTPUTS], metadata=FRAME[["id", "site"]])
    assert any("its own index would name other rows" in warning for warning in run["warnings"])


def test_a_named_column_gives_the_ids_of_all_tables():
    frame = pd.concat([FRAME[:12], FRAME[12:].reset_index(drop=True)]).rename(columns={"id": "customer"})
    sites = frame[["customer", "site"]][::-1]
    run = rank(frame[["customer", *OUTPUTS]], truth=frame.label, metadata=sites, id_column="customer")
    assert_own(run, frame)
    assert list(by_row(run.queue, "id")) == list(frame.customer.astype(str))


@pytest.mark.parametrize(
    "truth", [np.ones((N_ROWS, 4)), [[0, 1], [2]] * 12, pd.DataFrame(np.ones((N_ROWS, 4)))]
)
def test_several_labels_a_row_are_named_as_such(truth):
    with pytest.raises(InputError, match=r"^truth: .*multi-label"):
        rank(P, truth=truth)
