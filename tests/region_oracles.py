"""Random boxes and tags, and what pycocotools and seqeval count in them."""

import contextlib
import io

import numpy as np
from pycocotools.coco import COCO
from pycocotools.cocoeval import COCOeval


def random_detections(seed, n_images=60, n_classes=3, step=None):
    """Return a COCO file and results for it. With a `step` the boxes lie on a grid, and often tie."""
    random = np.random.default_rng(seed)

    def placed(box):
        box = np.round(box / step) * step if step else np.round(box, 2)
        return np.r_[box[:2], np.maximum(box[2:], step or 1)].tolist()

    def any_box():
        return np.r_[random.uniform(0, 60, 2), random.uniform(10, 60, 2)]

    objects, results = [], []
    for image in range(1, n_images + 1):
        for _ in range(random.poisson(3)):
            box, category = placed(any_box()), int(random.integers(1, n_classes + 1))
            entry = {"image_id": image, "category_id": category, "bbox": box}
            is_crowd = int(random.random() < 0.08)
            objects.append(entry | {"id": len(objects) + 1, "area": box[2] * box[3], "iscrowd": is_crowd})
            for _ in range(random.poisson(1.2)):
                found = category if random.random() < 0.85 else int(random.integers(1, n_classes + 1))
                moved = placed(box + random.normal(0, random.choice([1, 6]), 4))
                results.append({"image_id": image, "category_id": found, "bbox": moved})
        for _ in range(random.poisson(0.7)):
            results.append({"image_id": image, "category_id": 1, "bbox": placed(any_box())})
    for result in results:
        result["score"] = round(float(random.beta(3, 1.5)), 1 if step else 5)
    images = [
        {"id": image, "file_name": f"{image:04}.jpg", "width": 140, "height": 130}
        for image in range(1, n_images + 1)
    ]
    categories = [{"id": number, "name": f"class {number}"} for number in range(1, n_classes + 1)]
    return {"info": {}, "images": images, "annotations": objects, "categories": categories}, results


def counts_by_pycocotools(truth, results, threshold=0.5, iou=0.5):
    """Return the numbers of right, false and missed boxes, by the id of each image."""
    with contextlib.redirect_stdout(io.StringIO()):
        objects = COCO()
        objects.dataset = {"info": {}} | truth | {"annotations": [dict(one) for one in truth["annotations"]]}
        objects.createIndex()
        shown = objects.loadRes([dict(result) for result in results if result["score"] >= threshold])
        evaluation = COCOeval(objects, shown, "bbox")
        evaluation.params.iouThrs = np.array([iou])
        evaluation.params.areaRng, evaluation.params.maxDets = [[0, 1e18]], [100_000]
        evaluation.evaluate()
    counts = {image["id"]: np.zeros(3, int) for image in truth["images"]}
    for entry in filter(None, evaluation.evalImgs):
        counted, is_matched = ~entry["dtIgnore"][0].astype(bool), entry["dtMatches"][0] > 0
        is_missed = (entry["gtMatches"][0] == 0) & ~entry["gtIgnore"].astype(bool)
        counts[entry["image_id"]] += [
            (counted & is_matched).sum(),
            (counted & ~is_matched).sum(),
            is_missed.sum(),
        ]
    return {image: tuple(values.tolist()) for image, values in counts.items()}


def spans_by_seqeval(tags):
    """Return the type, the first word and the last word of each span in one text's tags."""
    from seqeval.metrics.sequence_labeling import get_entities

    return set(get_entities(list(tags)))
