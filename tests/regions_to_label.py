"""Small pools with boxes and spans at known places, and somebody who labels them with a mouse or a finger."""

import json
import re
import time
from pathlib import Path

import numpy as np
from labeller import Labeller
from PIL import Image
from support import journal_lines

WIDTH, HEIGHT = 1600, 1200
CLASSES = ["dog", "<b>cat</b>", "xerus"]
# What the model finds in 0.jpg, the most doubtful image. Each other image has one dog.
DOG = {"class": "dog", "box": [200.25, 200.5, 600.75, 600.125]}
TINY = {"class": "dog", "box": [300, 300, 304, 304]}
CAT = {"class": "<b>cat</b>", "box": [900, 300, 1300, 800]}
FAINT = {"class": "<b>cat</b>", "box": [100, 800, 400, 1100]}

TAGS = ["O", "B-PER", "I-PER", "B-LOC", "I-LOC"]
# The model finds the person Zoé in the first, which is the most doubtful, and nothing in the others.
TEXTS = [
    "👩‍👩‍👧 😀 Zoe\u0301 left\r\n</script><b>x</b> for New York and 𝒪slø-based friends",
    "אני גר בתל אביב היום",
    "a short one",
    "word " * 3000 + "Paris",
]


def write_boxes(n_images=4, shift=0):
    """Write photos that are stored on their side, and COCO results. Return the arguments that rank them."""
    Path("images").mkdir(exist_ok=True)
    exif = Image.Exif()
    exif[0x0112] = 6
    found = [(0, DOG, 0.9), (0, TINY, 0.7), (0, CAT, 0.55), (0, FAINT, 0.45)]
    for image in range(n_images):
        Image.new("RGB", (HEIGHT, WIDTH), (40 * image, 90, 120)).save(f"images/{image}.jpg", exif=exif)
        found += [(image, DOG, 0.9 + image / 100)] if image else []
    results = [
        {"image_id": image, "score": score} | _as_coco(region, shift) for image, region, score in found
    ]
    Path("results.json").write_text(json.dumps(results))
    return ["--predictions", "results.json", "--classes", ",".join(CLASSES), "--first-class", "0"]


def _as_coco(region, shift=0):
    left, top, right, bottom = region["box"]
    return {
        "category_id": CLASSES.index(region["class"]),
        "bbox": [left + shift, top, right - left, bottom - top],
    }


def write_texts():
    """Write the texts with their words' offsets and probabilities. Return the arguments that rank them."""
    with open("tagged.jsonl", "w") as file:
        for row, text in enumerate(TEXTS):
            words = list(re.finditer(r"\S+", text))
            p = np.eye(len(TAGS))[[0] * len(words)]
            p[0, [0, 3]] = 0.96 + row / 100, 0.04 - row / 100
            if row == 0:
                p[2], p[6] = [0, 1, 0, 0, 0], [0.6, 0, 0, 0.4, 0]
            record = {"id": f"t{row}", "text": text, "offsets": [word.span() for word in words]}
            print(json.dumps(record | {"probabilities": p.tolist()}), file=file)
    return ["--task", "entities", "--predictions", "tagged.jsonl", "--classes", ",".join(TAGS)]


def span_of(words, name, row=0):
    start = TEXTS[row].index(words)
    return {"class": name, "span": [start, start + len(words)]}


def saved_labels():
    """Return each row's last label in the journal."""
    return {line["id"]: line["label"] and json.loads(line["label"]) for line in journal_lines()}


class RegionLabeller(Labeller):
    """Places are points on the screen, as `at` and `at_words` find them."""

    def at(self, x, y):
        """Return the place of a pixel of the current image."""
        box = self.page.locator(".current .picture").bounding_box()
        return box["x"] + x / WIDTH * box["width"], box["y"] + y / HEIGHT * box["height"]

    def at_words(self, words):
        """Return the middle of some characters of the current text, which must lie in one of its pieces."""
        script = """(box, words) => {
            const node = [...box.children].find((piece) => piece.textContent.includes(words)).firstChild;
            const range = new Range();
            range.setStart(node, node.data.indexOf(words));
            range.setEnd(node, node.data.indexOf(words) + words.length);
            const rect = range.getBoundingClientRect();
            return [rect.x + rect.width / 2, rect.y + rect.height / 2];
        }"""
        return self.page.locator(".current .spans").evaluate(script, words)

    def click_at(self, place):
        self.think()
        self.page.mouse.click(*place)

    def drag(self, start, end):
        self.think()
        mouse = self.page.mouse
        mouse.move(*start)
        mouse.down()
        mouse.move(*end, steps=3)
        mouse.up()

    def use_a_phone(self):
        self.page.set_viewport_size({"width": 390, "height": 780})
        self._device = self.page.context.new_cdp_session(self.page)
        self._device.send("Emulation.setTouchEmulationEnabled", {"enabled": True})

    def touch(self, start, end=None):
        """Tap a place, or draw a finger from it to another."""
        self.think()
        path = np.linspace(start, end, 6).tolist() if end else [start]
        for step, (x, y) in enumerate(path):
            event = {"type": "touchMove" if step else "touchStart", "touchPoints": [{"x": x, "y": y}]}
            self._device.send("Input.dispatchTouchEvent", event)
        if end:
            time.sleep(0.2)  # a finger that lifts while it moves flings, and the next tap only stops that
            self._device.send("Input.dispatchTouchEvent", event)
        self._device.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})

    def tap(self, selector):
        button = self.page.locator(f".current {selector}")
        button.scroll_into_view_if_needed()
        box = button.bounding_box()
        self.touch((box["x"] + box["width"] / 2, box["y"] + box["height"] / 2))

    def is_warned_on_leaving(self):
        return not self.page.evaluate("dispatchEvent(new Event('beforeunload', { cancelable: true }))")
