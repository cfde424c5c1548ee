"""Saved boxes give the same run with workers as without."""

from pathlib import Path

from detection_pool import write_pool
from support import summary


def test_workers_do_not_change_the_queue_or_the_counts(cli):
    pool = write_pool(n_images=24)
    cli("prioritize", *pool.options(), "--workers", 1, "--out", "alone")
    cli("prioritize", *pool.options(), "--workers", 2, "--shard-rows", 5, "--out", "shared")
    assert Path("shared/queue.csv").read_text() == Path("alone/queue.csv").read_text()
    assert summary("shared")["regions"] == summary("alone")["regions"]
    assert summary("shared")["regions"]["right"] > 0
