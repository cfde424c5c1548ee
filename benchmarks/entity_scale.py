"""Named entities at scale: ranking saved probabilities and counting their errors, beside seqeval.

    python benchmarks/entity_scale.py [SENTENCES]

The pool is WNUT 2017's test split, repeated up to SENTENCES (200,000 by default), and a tenth of that. Both
sides start a new process, and read the same CoNLL file and the same .npz. The peer is a script that only
finds each sentence's spans with seqeval, and counts the sentences in which they differ. distgini also ranks,
and writes its report. No run finds anything in its cache.
"""

import shutil
import sys

import numpy as np
from subjects import DATA, WORK, conclude, distgini, measure, show, summary

PEER = """
import sys
import numpy as np
from seqeval.metrics.sequence_labeling import get_entities

saved = np.load(sys.argv[1])
said = np.split(saved["classes"][saved["probabilities"].argmax(axis=1)], np.cumsum(saved["lengths"])[:-1])
with open(sys.argv[2], encoding="utf-8") as file:
    sentences = file.read().strip("\\n").split("\\n\\n")
true = ([line.rpartition("\\t")[2] for line in sentence.split("\\n")] for sentence in sentences)
n_wrong = sum(get_entities(one.tolist()) != get_entities(other) for one, other in zip(said, true))
with open(sys.argv[3], "w") as file:
    file.write(str(n_wrong))
"""


def write_pool(folder, n_sentences):
    """Write whole copies of WNUT. A number at the end of each sentence's first word makes it distinct."""
    source = DATA / "tasks/wnut17-bert"
    sentences = (source / "truth.conll").read_text(encoding="utf-8").strip("\n").split("\n\n")
    n_copies = -(-n_sentences // len(sentences))
    numbered = (text.replace("\t", f"{number}\t", 1) for number, text in enumerate(sentences * n_copies))
    (folder / "truth.conll").write_text("\n\n".join(numbered) + "\n", encoding="utf-8")
    with np.load(source / "probabilities.npz") as saved:
        p, lengths = np.tile(saved["probabilities"], (n_copies, 1)), np.tile(saved["lengths"], n_copies)
        np.savez(folder / "p.npz", probabilities=p, lengths=lengths, classes=saved["classes"])
    return folder / "p.npz", folder / "truth.conll"


def compare(n_sentences):
    """Return the number of rows, and what distgini and the peer have cost."""
    folder = WORK / "entity_scale"
    shutil.rmtree(folder, ignore_errors=True)
    folder.mkdir(parents=True)
    predictions, truth = write_pool(folder, n_sentences)
    own = measure(
        distgini("prioritize", "--predictions", predictions, "--truth", truth, "--out", folder / "run")
    )
    peer = measure([sys.executable, "-c", PEER, predictions, truth, folder / "wrong.txt"])
    run = summary(folder / "run")
    if run["misclassified"] != int((folder / "wrong.txt").read_text()):
        sys.exit("distgini and seqeval count different mistakes.")
    shutil.rmtree(folder)
    return run["rows"], own, peer


if __name__ == "__main__":
    largest = int(sys.argv[1]) if len(sys.argv) > 1 else 200_000
    small, large = results = [compare(largest // 10), compare(largest)]
    show(
        ["sentences", "distgini s", "MB", "seqeval s", "MB"],
        [
            [
                f"{n_rows:,}",
                *(text for one in costs for text in (f"{one.seconds:.1f}", f"{one.largest / 1e6:.0f}")),
            ]
            for n_rows, *costs in results
        ],
    )
    growth = large[1].seconds / small[1].seconds
    conclude(("ten times the rows take at most eleven times as long", growth, growth <= 11))
