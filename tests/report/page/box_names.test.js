import assert from "node:assert/strict";
import { test } from "node:test";

import { placeNames } from "../../../distgini/report/page/editors/box_names.js";

const SIZE = [600, 400];

function corners(boxes, mustNameFirst = false) {
  const entries = boxes.map((box) => ({ box, text: "dog 90%" }));
  return placeNames(entries, SIZE, mustNameFirst).map((place) => place?.slice(0, 2).map(Math.round));
}

test("names of boxes that lie over each other go above, inside and below, until there is no room", () => {
  const box = [100, 100, 200, 200];
  assert.deepEqual(corners([box, box, box, box]), [[100, 86], [100, 100], [100, 200], undefined]);
});

test("a name stays in the picture, and hides no small box", () => {
  assert.deepEqual(corners([[590, -20, 620, 90]]), [[551, 0]]);
  assert.deepEqual(
    corners([
      [100, 100, 200, 200],
      [110, 90, 114, 94],
    ]),
    [
      [100, 100],
      [110, 76],
    ],
  );
});

test("the selected box has its name in any case", () => {
  const boxes = [
    [100, 100, 104, 104],
    [110, 90, 114, 94],
    [110, 108, 114, 112],
  ];
  assert.deepEqual([corners(boxes)[0], corners(boxes, true)[0]], [undefined, [100, 86]]);
});
