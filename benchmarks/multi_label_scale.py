"""A million rows of 100 multi-label outputs, ranked by the whole command and by a NumPy script.

The script scores the rows in blocks, sorts them, and writes a Parquet file of the ranking, as the command
does. Both start a new process, and the best of several runs counts.
"""

import shutil
import sys

import numpy as np
import pandas as pd
from scipy.special import expit
from subjects import WORK, conclude, distgini, measure

N_ROWS, N_CLASSES, REPEATS = 1_000_000, 100, 3
SCRIPT = """
import sys
import numpy as np, pyarrow as pa, pyarrow.parquet as pq

p = np.load(sys.argv[1], mmap_mode="r")
scores, confidences, predicted = [], [], []
for start in range(0, len(p), 4096):
    block = p[start : start + 4096]
    is_said = block >= 0.5
    doubts = np.abs(block - is_said)
    scores.append(doubts.sum(axis=1))
    confidences.append((1 - doubts).prod(axis=1))
    predicted.append(np.packbits(is_said, axis=1))
scores, confidences, predicted = map(np.concatenate, (scores, confidences, predicted))
order = np.argsort(-scores)
sets = pa.Array.from_buffers(pa.binary(predicted.shape[1]), len(p), [None, pa.py_buffer(predicted[order])])
columns = {"row": order, "score": scores[order], "predicted": sets, "confidence": confidences[order]}
pq.write_table(pa.table(columns), sys.argv[2])
"""

outputs, run, theirs = WORK / "multi-label-outputs.npy", WORK / "multi-label-scale", WORK / "peer.parquet"
if not outputs.exists():
    logits = np.random.default_rng(0).standard_normal((N_ROWS, N_CLASSES), np.float32)
    np.save(outputs, expit(3 * logits - 6))  # so that a row has about two classes
    del logits

ours, peers = [], []
for _ in range(REPEATS):
    shutil.rmtree(run, ignore_errors=True)
    ours.append(
        measure(distgini("prioritize", "--task", "multi-label", "--predictions", outputs, "--out", run))
    )
    peers.append(measure([sys.executable, "-c", SCRIPT, outputs, theirs]))
np.testing.assert_allclose(
    pd.read_parquet(run / "rankings/expected-errors.parquet").score, pd.read_parquet(theirs).score, atol=1e-4
)
seconds, peer_seconds = (min(cost.seconds for cost in costs) for costs in (ours, peers))
gigabytes = max(cost.largest for cost in ours) / 1e9
print(f"distgini {seconds:.2f} s, the script {peer_seconds:.2f} s")
conclude(
    ("time over the script's, at most 1.5", seconds / peer_seconds, seconds <= 1.5 * peer_seconds),
    ("peak gigabytes, at most 1", gigabytes, gigabytes <= 1),
)
