import assert from "node:assert/strict";
import { test } from "node:test";

import { beginsAName, digitKeys, findClasses } from "../../../distgini/report/page/editors/class_names.js";

test("a digit is a class's place, unless the names are numbers", () => {
  assert.deepEqual(digitKeys(["cat", "dog"]), ["0", "1"]);
  assert.deepEqual(digitKeys(["3", "1", "x"]), ["3", "1", "x"]);
  assert.deepEqual(digitKeys(["1", "10"]), []);
  assert.deepEqual(digitKeys(["1 star", "2 stars"]), []);
  assert.equal(digitKeys([..."abcdefghij"]).length, 10);
  assert.deepEqual(digitKeys([..."abcdefghijk"]), []);
});

test("the exact name comes first, then words that begin so, and the likeliest among equals", () => {
  const classes = ["bulldog", "dogwood", "hot dog", "Dog", "dog", "cat"];
  const found = (typed, likeliest) => findClasses(classes, typed, likeliest).map((index) => classes[index]);
  assert.deepEqual(found("dog", []), ["dog", "Dog", "dogwood", "hot dog", "bulldog"]);
  assert.deepEqual(found(" DOG", [0, 2, 3]), ["Dog", "dog", "hot dog", "dogwood", "bulldog"]);
  assert.deepEqual(found("wolf", []), []);
});

test("an empty field offers every class, the likeliest first", () => {
  assert.deepEqual(findClasses([..."abcdefghij"], "", [9, 4]), [9, 4, 0, 1, 2, 3, 5, 6, 7, 8]);
});

test("case, accents, spaces, underscores and hyphens do not matter", () => {
  const classes = ["hot_dog", "Crème-brûlée", "-", "ice cream"];
  const found = (typed) => findClasses(classes, typed, []);
  assert.deepEqual(["hot dog", "HOTDOG", "creme b", "ice_cream"].map(found), [[0], [0], [1], [3]]);
  assert.equal(found("-")[0], 2);
});

test("a text begins a name if it begins any of its words", () => {
  const begins = (typed) => beginsAName(["hot_dog", "Truck"], typed);
  assert.deepEqual(["d", "t", "hot d", "r", "x"].map(begins), [true, true, true, false, false]);
});
