import json
from pathlib import Path

import numpy as np
import xxhash
from scipy import sparse
from sklearn.linear_model import LogisticRegression
from support import summary

import distgini


def test_labels_that_a_release_gave_to_very_wide_sparse_rows_still_apply():
    rows = sparse.random(30, 2**18, 1e-4, format="csr", random_state=np.random.default_rng(0))
    model = LogisticRegression().fit(rows, np.arange(30) % 2)
    distgini.prioritize(model, rows, out="run").add_labels({"0": 0})

    # Releases hashed the dense row. The last line is for a content that its row no longer has.
    [journal] = Path("run/labels").glob("*.jsonl")
    with journal.open("a") as file:
        for row, content in [(3, 3), (7, 7), (9, 10)]:
            digest = xxhash.xxh3_64_hexdigest(rows[content].toarray().tobytes())
            print(
                json.dumps({"id": str(row), "label": "1", "digest": f"x{digest}", "source": "python"}),
                file=file,
            )

    run = distgini.prioritize(model, rows, out="run")
    assert summary()["rows_labelled"] == 3
    assert sorted(map(str, run.results["id"])) == ["0", "3", "7"]
