"""Object detection at scale: ranking many images, and counting errors beside pycocotools.

    python benchmarks/detection_scale.py [IMAGES] [--shuffled]

The whole command ranks COCO results of IMAGES images (a million by default, which is 9 GB), and of a tenth as
many. Each image has 100 boxes, of which half are shown. With --shuffled, an image's boxes are scattered over
the file. No run finds anything in its cache.

Errors are counted on 5,000 images, as many as COCO's val2017 has. Both sides start a new process and read the
same two files. pycocotools gets only the shown boxes, one IoU threshold and one range of areas, and skips its
precision curves. distgini also ranks, and writes its report. The best of several runs counts.
"""

import argparse
import json
import shutil
import sys

import numpy as np
from subjects import WORK, conclude, distgini, measure

BOXES_PER_IMAGE, N_CLASSES, IMAGES_WITH_TRUTH, OBJECTS_PER_IMAGE, REPEATS = 100, 80, 5000, 7, 3
# Each run of # is a number, which is filled in for many records at once.
RECORD = b'{"image_id":#######,"category_id":##,"bbox":[###.##,###.##,###.##,###.##],"score":0.#####},'
PEER = """
import json, sys
import numpy as np
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval

truth = COCO(sys.argv[1])
with open(sys.argv[2]) as file:
    shown = truth.loadRes([box for box in json.load(file) if box["score"] >= 0.5])
evaluation = COCOeval(truth, shown, "bbox")
evaluation.params.iouThrs = np.array([0.5])
evaluation.params.areaRng, evaluation.params.maxDets = [[0, 1e18]], [1000]
evaluation.evaluate()
wrong = {
    entry["image_id"]
    for entry in evaluation.evalImgs
    if entry and not (entry["dtMatches"].all() and entry["gtMatches"].all())
}
with open(sys.argv[3], "w") as file:
    file.write(str(len(wrong)))
"""


def records(images, classes, hundredths, scores):
    """Return the text of COCO results. Boxes are in hundredths of a pixel, and scores in 100,000ths."""
    text = np.tile(np.frombuffer(RECORD, np.uint8)[:, None], len(images))
    positions = iter(np.flatnonzero(text[:, 0] == ord("#")))
    # Each number has its digits, and how many of those are written even if they are leading zeros.
    for numbers, n_digits, n_kept in [
        (images, 7, 1),
        (classes, 2, 1),
        *((one, 5, 3) for one in hundredths.T),
        (scores, 5, 5),
    ]:
        numbers = numbers.astype(np.uint32)
        for power in reversed(range(n_digits)):
            leading = numbers // 10**power
            digits = (leading % 10 + ord("0")).astype(np.uint8)
            text[next(positions)] = digits if power < n_kept else np.where(leading > 0, digits, ord(" "))
    return text.T.tobytes()


def random_boxes(rng, count):
    return np.c_[rng.integers(0, 40_000, (count, 2)), rng.integers(2_000, 24_000, (count, 2))]


def write_results(path, n_images, is_shuffled):
    rng, step = np.random.default_rng(0), 50_000
    order = rng.permutation(n_images)
    with path.open("wb") as file:
        file.write(b"[")
        for start in range(0, n_images * BOXES_PER_IMAGE, step):
            boxes = np.arange(start, min(start + step, n_images * BOXES_PER_IMAGE))
            images = order[boxes % n_images] if is_shuffled else boxes // BOXES_PER_IMAGE
            classes, scores = (
                rng.integers(1, N_CLASSES + 1, len(boxes)),
                rng.integers(1000, 100_000, len(boxes)),
            )
            file.write(records(images + 1, classes, random_boxes(rng, len(boxes)), scores))
        file.seek(-1, 1)
        file.write(b"]")


def write_truth_and_results(truth_path, results_path):
    """Write a truth, and 100 boxes an image: a mostly shown one near each object, and faint others."""
    rng = np.random.default_rng(0)
    count = IMAGES_WITH_TRUTH * BOXES_PER_IMAGE
    images, is_object = (
        np.arange(count) // BOXES_PER_IMAGE + 1,
        np.arange(count) % BOXES_PER_IMAGE < OBJECTS_PER_IMAGE,
    )
    classes, boxes = rng.integers(1, N_CLASSES + 1, count), random_boxes(rng, count)
    objects = zip(
        images[is_object].tolist(),
        classes[is_object].tolist(),
        (boxes[is_object] / 100).tolist(),
        strict=True,
    )
    truth = {
        "info": {},
        "images": [
            {"id": image, "file_name": f"{image:012}.jpg"} for image in range(1, IMAGES_WITH_TRUTH + 1)
        ],
        "annotations": [
            {
                "id": number,
                "image_id": image,
                "category_id": category,
                "bbox": box,
                "area": box[2] * box[3],
                "iscrowd": 0,
            }
            for number, (image, category, box) in enumerate(objects, 1)
        ],
        "categories": [{"id": number, "name": f"class {number}"} for number in range(1, N_CLASSES + 1)],
    }
    truth_path.write_text(json.dumps(truth))
    scores = np.where(is_object, rng.integers(47_000, 100_000, count), rng.integers(1000, 50_100, count))
    results_path.write_bytes(
        b"[" + records(images, classes, boxes + rng.integers(0, 900, (count, 4)), scores)[:-1] + b"]"
    )


def rank(*arguments):
    """Return the cost and the summary of a run that starts without a cache."""
    run = WORK / "detection-scale"
    cost = measure(distgini("prioritize", *arguments, "--out", run))
    summary = json.loads((run / "summary.json").read_text())
    shutil.rmtree(run)
    return cost, summary


def rank_at_scale(n_images, is_shuffled):
    results = WORK / "detection-results.json"
    write_results(results, n_images, is_shuffled)
    cost, summary = rank("--predictions", results)
    assert summary["rows"] == n_images
    gigabytes = results.stat().st_size / 1e9
    print(
        f"{n_images:,} images in {gigabytes:.2f} GB: {cost.seconds:.1f} s, peak {cost.largest / 1e9:.2f} GB"
    )
    results.unlink()
    return cost


def count_errors():
    """Return the seconds that distgini and pycocotools take."""
    truth, results, theirs = (
        WORK / name for name in ("detection-truth.json", "detection-val.json", "peer.txt")
    )
    write_truth_and_results(truth, results)
    ours, peers = [], []
    for _ in range(REPEATS):
        cost, summary = rank("--predictions", results, "--truth", truth)
        ours.append(cost.seconds)
        peers.append(measure([sys.executable, "-c", PEER, truth, results, theirs]).seconds)
    assert summary["misclassified"] == int(theirs.read_text())
    print(
        f"{summary['misclassified']:,} mistakes: distgini {min(ours):.2f} s, pycocotools {min(peers):.2f} s"
    )
    return min(ours), min(peers)


parser = argparse.ArgumentParser()
parser.add_argument("images", type=int, nargs="?", default=1_000_000)
parser.add_argument("--shuffled", action="store_true")
options = parser.parse_args()
shutil.rmtree(WORK / "detection-scale", ignore_errors=True)
seconds, peer_seconds = count_errors()
small, large = (rank_at_scale(count, options.shuffled) for count in (options.images // 10, options.images))
conclude(
    ("time to count errors over pycocotools', at most 1", seconds / peer_seconds, seconds <= peer_seconds),
    ("peak gigabytes, at most 1", large.largest / 1e9, large.largest <= 1e9),
    (
        "time for ten times the rows, at most 11",
        large.seconds / small.seconds,
        large.seconds <= 11 * small.seconds,
    ),
)
