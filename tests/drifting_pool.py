"""Nights on a pool of saved outputs with cameras, to which healthy or drifted rows are added."""

from pathlib import Path

import numpy as np
from prometheus_client.parser import text_string_to_metric_families
from support import classifier, latest, summary

NIGHT = ("nightly", "--probabilities", "pool", "--out", "nights", "--prometheus", "night.prom")
CHECK = ("check", "--run", "nights")


def add_rows(number, n_rows=1000, skill=2.2, bad_camera=None):
    Path("pool").mkdir(exist_ok=True)
    p, cameras = classifier(n_rows, skill, seed=number)[0], np.array(list("abcdefgh"))[np.arange(n_rows) % 8]
    p = np.where((cameras == bad_camera)[:, None], classifier(n_rows, 1.0, seed=number)[0], p)
    np.savez(f"pool/{number}.npz", p=p, camera=cameras)


def run_night(cli, *options):
    """Run a night, and return what it found on drift."""
    cli(*NIGHT, *options)
    changes = summary(latest())["changes"]
    return changes and changes["drift"]


def metrics():
    families = text_string_to_metric_families(Path("night.prom").read_text())
    return {sample.name: sample.value for family in families for sample in family.samples}
