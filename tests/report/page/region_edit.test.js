import assert from "node:assert/strict";
import { test } from "node:test";

import { RegionEdit } from "../../../distgini/report/page/editors/region_edit.js";
import { fullLabel, verdictOn } from "../../../distgini/report/page/editors/region_labels.js";

const dog = { class: "dog", box: [1.25, 2, 30.000002, 40] };
const herd = { class: "cow", box: [0, 0, 9, 9], crowd: true };

function editOf(...proposed) {
  return Object.assign(new RegionEdit(), { proposed });
}

test("undo takes back each change, and also the dropping of all", () => {
  const edit = editOf(dog, herd);
  edit.remove(dog);
  edit.change([]);
  edit.drop();
  assert.deepEqual([edit.regions, edit.isUnsaved], [[dog, herd], false]);
  edit.undo();
  assert.deepEqual([edit.regions, edit.isUnsaved], [[], true]);
  edit.undo();
  assert.deepEqual(edit.regions, [herd]);
  edit.undo();
  assert.deepEqual([edit.regions, edit.isUnsaved, edit.canUndo], [[dog, herd], false, false]);
});

test("saying that there is nothing is a change, even if nothing was predicted", () => {
  const edit = editOf();
  edit.change([]);
  assert.ok(edit.isUnsaved);
});

test("a held key makes one step", () => {
  const edit = editOf(dog);
  edit.replace(dog, { ...dog, box: [2, 2, 31, 40] });
  edit.replace(edit.regions[0], { ...dog, box: [3, 2, 32, 40] }, true);
  assert.deepEqual(edit.regions[0].box, [3, 2, 32, 40]);
  edit.undo();
  assert.deepEqual(edit.regions, [dog]);
});

test("changes return when their save is undone or fails, but not when the label is cleared", () => {
  const edit = editOf(dog, herd);
  edit.remove(dog);
  edit.noteLabel(fullLabel([herd]));
  assert.deepEqual([edit.regions, edit.isUnsaved, edit.canUndo], [[herd], false, false]);
  edit.noteLabel(undefined);
  assert.deepEqual([edit.regions, edit.isUnsaved], [[herd], true]);

  edit.noteLabel(fullLabel([herd]));
  edit.forgetSaves();
  edit.noteLabel(undefined);
  assert.deepEqual([edit.regions, edit.isUnsaved], [[dog, herd], false]);
});

test("an edit begins from a full label, and from the prediction after a verdict", () => {
  const edit = editOf(dog);
  edit.noteLabel('[{"class": "cow", "box": [0, 0, 9, 9], "crowd": true}]');
  assert.deepEqual(edit.regions, [herd]);
  edit.noteLabel(verdictOn([dog], "wrong"));
  assert.deepEqual([edit.regions, edit.hasFullLabel], [[dog], false]);
});

test("a label from another tab does not take unsaved changes away", () => {
  const edit = editOf(dog, herd);
  edit.remove(herd);
  edit.noteLabel("[]");
  assert.deepEqual([edit.regions, edit.isUnsaved], [[dog], true]);
});
