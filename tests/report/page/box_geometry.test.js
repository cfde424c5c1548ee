import assert from "node:assert/strict";
import { test } from "node:test";

import {
  ALL_EDGES,
  boxBetween,
  dragged,
  edgesAt,
  regionsAt,
} from "../../../distgini/report/page/editors/box_geometry.js";

const SIZE = [200, 100];
const BOX = [10.123456, 20.654321, 50.5, 60.000004];

test("edges that are not dragged keep their exact values", () => {
  assert.deepEqual(dragged(BOX, [2], [5, 7], SIZE), [10.123456, 20.654321, 55.5, 60.000004]);
  assert.deepEqual(dragged(BOX, ALL_EDGES, [5, 0], SIZE), [15.12, 20.654321, 55.5, 60.000004]);
});

test("a box stays in the image, keeps its size there, and does not turn inside out", () => {
  assert.deepEqual(dragged([10, 20, 50, 60], ALL_EDGES, [-99, 99], SIZE), [0, 60, 40, 100]);
  assert.deepEqual(dragged([-5, 20, 50, 60], ALL_EDGES, [-3, 0], SIZE), [-5, 20, 50, 60]);
  assert.deepEqual(dragged([10, 20, 50, 60], [0, 1], [99, -99], SIZE), [49, 0, 50, 60]);
  assert.deepEqual(dragged([10, 20, 50, 60], [2, 3], [999, -99], SIZE), [10, 20, 200, 21]);
});

test("a box is drawn from any corner, and a line is none", () => {
  assert.deepEqual(boxBetween([250, 10], [150, -20], SIZE), [150, 0, 200, 10]);
  assert.equal(boxBetween([10, 10], [90, 10.4], SIZE), undefined);
});

test("a drag takes an edge, a corner or the whole box, also of a tiny one", () => {
  const box = [10, 20, 50, 60];
  assert.deepEqual(edgesAt(box, [52, 40], 5), [2]);
  assert.deepEqual(edgesAt(box, [12, 58], 5), [0, 3]);
  assert.deepEqual(edgesAt(box, [30, 40], 5), ALL_EDGES);
  assert.deepEqual(edgesAt(box, [60, 40], 5), []);
  assert.deepEqual(edgesAt([10, 10, 14, 14], [12, 12], 5), ALL_EDGES);
  assert.deepEqual(edgesAt([10, 10, 14, 14], [17, 17], 5), [2, 3]);
});

test("the smallest box under a point comes first", () => {
  const [large, tiny, far] = [{ box: [0, 0, 99, 99] }, { box: [10, 10, 11, 11] }, { box: [80, 80, 90, 90] }];
  assert.deepEqual(regionsAt([large, tiny, far], [13, 13], 3), [tiny, large]);
});
