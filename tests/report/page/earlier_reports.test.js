import assert from "node:assert/strict";
import { beforeEach, test } from "node:test";

import { EarlierReports, seemToBeTheSameRows } from "../../../distgini/report/page/earlier_reports.js";

let items;

beforeEach(() => {
  items = new Map();
});

/** Return 100 rows whose predictions and confidences follow from a step, and differ for another step. */
function sampleOf(step) {
  return Array.from({ length: 100 }, (_, row) => {
    const noise = Math.abs(Math.sin(row * row * step));
    return [`row ${row}`, Math.floor(noise * 1000) % 4, noise];
  });
}

function open(report) {
  const storage = { getItem: (name) => items.get(name) ?? null, setItem: (...pair) => items.set(...pair) };
  return new EarlierReports(() => storage, { store: "pool", folder: "run", sample: null, ...report });
}

/** Open a report and label in it, and return the name of its item. */
function label(report) {
  const reports = open(report);
  items.set(reports.itemName, "[]");
  reports.remember(reports.itemName);
  return reports.itemName;
}

test("rows are the same if their predictions or their confidences are far more alike than by chance", () => {
  const rows = sampleOf(1);
  const others = sampleOf(2.3);
  const changed = (change) => rows.map((row, index) => change(row, others[index], index));
  const newModel = changed((row, other, index) => [row[0], index % 4 ? row[1] : other[1], other[2]]);
  const oneClass = (sample, scale) => sample.map(([id, , confidence]) => [id, 0, scale * confidence]);
  assert.equal(seemToBeTheSameRows(rows, newModel), true);
  assert.equal(seemToBeTheSameRows(rows, others), false);
  assert.equal(seemToBeTheSameRows(oneClass(rows, 1), oneClass(rows, 0.9)), true);
  assert.equal(seemToBeTheSameRows(oneClass(rows, 1), oneClass(others, 1)), false);
});

test("rows with digests share an item if they share the pool's paths or the run's folder", () => {
  const first = label({});
  assert.equal(label({ store: "grown pool" }), first);
  assert.equal(label({ folder: "another run" }), first);
  assert.notEqual(label({ store: "another pool", folder: "a third run" }), first);
});

test("the item of an earlier release is used, whatever else the folder has had", () => {
  label({ store: "another pool" });
  items.set("pool", '[["a",1]]');
  assert.equal(open({}).itemName, "pool");
});

test("other saved outputs get an item of their own, and the first report keeps its item", () => {
  const [first, second] = [1, 2.3].map((step) => ({ sample: sampleOf(step), version: step }));
  const names = [first, second].map(label);
  assert.notEqual(names[0], names[1]);
  assert.deepEqual([open(first).itemName, open(first).otherItemName], [names[0], undefined]);
  assert.deepEqual([open(second).itemName, open(second).otherItemName], [names[1], names[0]]);

  open(second).remember(names[0]);
  assert.deepEqual([open(second).itemName, open(second).otherItemName], names);
});
