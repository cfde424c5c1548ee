import assert from "node:assert/strict";
import { test } from "node:test";

import { cut, segment, Units, withSpan } from "../../../distgini/report/page/editors/text_ranges.js";

const FAMILY = "👩‍👩‍👧"; // five code points, and eight UTF-16 units
const TEXT = `${FAMILY} Zoe\u0301\r\nin שלום`;

test("words and characters are counted in code points, and an accent stays with its letter", () => {
  assert.deepEqual(segment(TEXT, "word"), [
    [0, 5],
    [6, 10],
    [12, 14],
    [15, 19],
  ]);
  assert.deepEqual(segment(TEXT, "grapheme").slice(0, 5), [
    [0, 5],
    [6, 7],
    [7, 8],
    [8, 10],
    [12, 13],
  ]);
});

test("a selection snaps to the nearest words, in either direction", () => {
  const words = new Units([
    [2, 5],
    [10, 14],
    [15, 19],
  ]);
  assert.deepEqual(words.between(0, 6).range, [2, 5]);
  assert.deepEqual(words.between(9, 99).range, [10, 19]);
  assert.deepEqual(words.between(16, 3), { range: [2, 19], isBackward: true });
});

test("a selection steps, grows and shrinks by words, and stops at the ends", () => {
  const words = new Units(segment(TEXT, "word"));
  const second = words.between(7, 7);
  assert.deepEqual(words.step(second, 8).range, [15, 19]);
  assert.deepEqual(words.step(words.extend(second, 1), -1).range, [0, 5]);
  assert.deepEqual(words.step(words.extend(second, 1), 1).range, [15, 19]);
  assert.deepEqual(words.extend(words.extend(second, -1), -1).range, [0, 10]);
  assert.deepEqual(words.extend(words.extend(second, -1), 1).range, second.range);
});

test("a new span replaces those that it overlaps, and retyping one leaves a nested one alone", () => {
  const [outer, inner, next] = [
    [0, 9],
    [4, 9],
    [9, 12],
  ].map((span) => ({ class: "ORG", span }));
  assert.deepEqual(withSpan([outer, inner, next], [2, 9], "PER"), [{ class: "PER", span: [2, 9] }, next]);
  assert.deepEqual(withSpan([outer, inner], [4, 9], "LOC"), [outer, { class: "LOC", span: [4, 9] }]);
});

test("the pieces make up the whole text, and each knows what covers it", () => {
  const [name, wide] = [{ range: [6, 10] }, { range: [8, 99] }];
  const pieces = cut(TEXT, [name, wide]).map(({ text, layers }) => [text, layers]);
  assert.deepEqual(pieces, [
    [`${FAMILY} `, []],
    ["Zo", [name]],
    ["e\u0301", [name, wide]],
    ["\r\nin שלום", [wide]],
  ]);
});
