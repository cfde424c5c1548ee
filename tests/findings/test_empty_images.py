import json

from detection_pool import write_pool


def test_a_recall_without_the_images_that_have_no_box_says_so_and_passes_no_gate(cli, tmp_path):
    pool = write_pool(tmp_path / "pool")
    results = json.loads(pool.good.read_text())
    pool.good.write_text(json.dumps([result for result in results if result["image_id"] % 2]))
    labels = ["--labels", pool.truth, "--trained-on", "none"]

    printed = cli("prioritize", *pool.options(truth=False, inputs=False), *labels, "--out", "partial")
    assert "that have a predicted box" in printed and "the true recall may be lower" in printed
    assert "cannot tell" in cli("check", "--run", "partial", "--min-recall", "0.6", status=3)

    printed = cli("prioritize", *pool.options(truth=False), *labels, "--out", "whole")
    assert "the true recall may be lower" not in printed
    assert "below 60.00%" in cli("check", "--run", "whole", "--min-recall", "0.6", status=3)
    assert "PASS min-recall" in cli("check", "--run", "whole", "--min-recall", "0.1")
