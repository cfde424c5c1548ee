"""flan-t5-small with a prompt, as a whole command, beside a script that sorts its rows by length.

`language_models.py [ROWS]` takes 10,000 sentences unless it is given another number.
"""

import shutil
import sys
from pathlib import Path

import hub_pools
import numpy as np
import pandas as pd
from hub_pools import PEER_SCORES
from subjects import WORK, conclude, distgini, empty_cache, measure, show, summary

n_rows = int(sys.argv[1]) if sys.argv[1:] else 10_000
pool, _ = hub_pools.sentences(n_rows)
run, prompt = WORK / "language", WORK / "prompt.txt"
prompt.write_text("Review: {text}\nIs this review positive or negative?")
shutil.rmtree(run, ignore_errors=True)
empty_cache()

script = measure([sys.executable, Path(__file__).with_name("language_script.py"), pool, prompt, PEER_SCORES])
model = ("--model", "hf:google/flan-t5-small", "--prompt", prompt, "--classes", "negative,positive")
ours = measure(distgini("prioritize", *model, "--inputs", pool, "--out", run))

lines = [
    (name, f"{cost.seconds:.1f}", f"{n_rows / cost.seconds:.0f}")
    for name, cost in (("the script", script), ("distgini", ours))
]
show((f"{n_rows:,} sentences", "seconds", "rows a second"), lines)
print(f"Once its workers were ready, distgini ran {summary(run)['rows_per_second']} rows a second.")
pace = script.seconds / ours.seconds
scores = pd.read_parquet(run / "rankings/deepgini.parquet").sort_values("row").score
difference = np.abs(scores.to_numpy() - np.load(PEER_SCORES)[:, 0]).max()
conclude(
    ("pace over that of the script, at least 0.9", pace, pace >= 0.9),
    ("the largest difference in score, at most 1e-4", difference, difference <= 1e-4),
)
