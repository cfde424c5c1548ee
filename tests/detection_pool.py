"""A small pool for object detection: real images of coloured rectangles, a truth, and two models' boxes."""

import json
from dataclasses import dataclass
from pathlib import Path

import numpy as np
from PIL import Image, ImageDraw

CLASSES = ("cat", "dog", "bird")
COLOURS = ("red", "green", "blue")


@dataclass(frozen=True)
class DetectionPool:
    images: Path  # a folder of 000001.png and so on
    truth: Path  # COCO instances
    good: Path  # COCO results
    worse: Path
    classes: tuple[str, ...] = CLASSES

    def options(self, predictions=None, truth=True, inputs=True):
        """Return the arguments that rank it. Without the truth, --classes names the classes."""
        arguments = ["--predictions", str(predictions or self.good)]
        arguments += ["--truth", str(self.truth)] if truth else ["--classes", ",".join(self.classes)]
        return arguments + (["--inputs", str(self.images)] if inputs else [])


def random_box(rng, width, height):
    """Return the left, top, width and height of a box within an image."""
    box_width, box_height = int(rng.integers(10, width // 2)), int(rng.integers(10, height // 2))
    return [
        int(rng.integers(width - box_width)),
        int(rng.integers(height - box_height)),
        box_width,
        box_height,
    ]


def predict(rng, instances, skill):
    """Return the COCO results of a model that is sure of, and right on, about this share of the objects."""
    ids, results = [category["id"] for category in instances["categories"]], []

    def add(image_id, category_id, box, score):
        box = [round(float(number), 2) for number in box]
        results.append(
            {"image_id": image_id, "category_id": category_id, "bbox": box, "score": round(score, 4)}
        )

    for true in instances["annotations"]:
        box, category_id = true["bbox"] + rng.uniform(-0.5, 0.5, 4), true["category_id"]
        if rng.random() < skill:
            add(true["image_id"], category_id, box, rng.uniform(0.85, 0.99))
            continue
        fault = rng.choice(["missed", "wrong class", "badly placed"])
        if fault == "wrong class":
            category_id = ids[ids.index(category_id) - 1]
        elif fault == "badly placed":
            box[2] *= 0.35
        add(
            true["image_id"],
            category_id,
            box,
            rng.uniform(0.1, 0.49) if fault == "missed" else rng.uniform(0.5, 0.8),
        )
    for image in instances["images"]:
        for chance, scores in ((0.5 * (1 - skill), (0.5, 0.7)), (0.4, (0.01, 0.1))):
            if rng.random() < chance:
                box = random_box(rng, image["width"], image["height"])
                add(image["id"], ids[rng.integers(len(ids))], box, rng.uniform(*scores))
    return results


def write_pool(folder=".", n_images=40, seed=0, category_ids=(1, 2, 3)):
    """Write a pool. Its images are of several sizes, and have up to four objects, or none."""
    folder, rng = Path(folder).absolute(), np.random.default_rng(seed)
    pool = DetectionPool(*(folder / name for name in ("images", "instances.json", "good.json", "worse.json")))
    pool.images.mkdir(parents=True, exist_ok=True)
    categories = [{"id": number, "name": name} for number, name in zip(category_ids, CLASSES, strict=True)]
    instances = {"images": [], "annotations": [], "categories": categories}
    for image_id in range(1, n_images + 1):
        width, height, name = int(rng.integers(120, 200)), int(rng.integers(80, 120)), f"{image_id:06}.png"
        instances["images"].append({"id": image_id, "file_name": name, "width": width, "height": height})
        image = Image.new("RGB", (width, height), tuple(rng.integers(215, 256, 3).tolist()))
        for class_index in rng.integers(len(CLASSES), size=rng.integers(5)).tolist():
            left, top, box_width, box_height = box = random_box(rng, width, height)
            corners = (left, top, left + box_width - 1, top + box_height - 1)
            ImageDraw.Draw(image).rectangle(corners, outline=COLOURS[class_index], width=3)
            true = {"image_id": image_id, "category_id": category_ids[class_index], "bbox": box}
            further = {"id": len(instances["annotations"]) + 1, "area": box_width * box_height, "iscrowd": 0}
            instances["annotations"].append(true | further)
        image.save(pool.images / name, compress_level=1)
    pool.truth.write_text(json.dumps(instances))
    pool.good.write_text(json.dumps(predict(rng, instances, skill=0.88)))
    pool.worse.write_text(json.dumps(predict(rng, instances, skill=0.55)))
    return pool


def read_json(path):
    return json.loads(Path(path).read_text())


def write_json(path, content):
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Path(path).write_text(json.dumps(content))
    return path


def in_format(box, box_format, image):
    """Convert a box of COCO's to another format of --box-format."""
    left, top, width, height = box
    centred = [left + width / 2, top + height / 2, width, height]
    relative = [
        number / side for number, side in zip(centred, 2 * (image["width"], image["height"]), strict=True)
    ]
    corners = [left, top, left + width, top + height]
    return {"xywh": list(box), "xyxy": corners, "cxcywh": centred, "yolo": relative}[box_format]


def write_yolo(folder, instances, boxes):
    """Write true or predicted boxes as Ultralytics does. An image without any has no file."""
    ids = [category["id"] for category in instances["categories"]]
    Path(folder).mkdir(parents=True, exist_ok=True)
    for image in instances["images"]:
        lines = [
            [ids.index(box["category_id"]), *in_format(box["bbox"], "yolo", image), box.get("score", "")]
            for box in boxes
            if box["image_id"] == image["id"]
        ]
        if lines:
            text = "".join(" ".join(map(str, line)).strip() + "\n" for line in lines)
            Path(folder, image["file_name"]).with_suffix(".txt").write_text(text)
    return folder


def write_voc(folder, instances):
    names = {category["id"]: category["name"] for category in instances["categories"]}
    Path(folder).mkdir(parents=True, exist_ok=True)
    for image in instances["images"]:
        objects = ""
        for box in instances["annotations"]:
            if box["image_id"] == image["id"]:
                left, top, right, bottom = in_format(box["bbox"], "xyxy", image)
                objects += (
                    f"<object><name>{names[box['category_id']]}</name>"
                    f"<difficult>{box.get('difficult', 0)}</difficult>"
                    "<part><name>head</name><bndbox><xmin>1</xmin></bndbox></part>"
                    f"<bndbox><xmin>{left + 1}</xmin><ymin>{top + 1}</ymin>"
                    f"<xmax>{right}</xmax><ymax>{bottom}</ymax></bndbox></object>"
                )
        size = f"<size><width>{image['width']}</width><height>{image['height']}</height></size>"
        text = f"<annotation><filename>{image['file_name']}</filename>{size}{objects}</annotation>"
        Path(folder, image["file_name"]).with_suffix(".xml").write_text(text)
    return folder
