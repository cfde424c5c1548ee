import assert from "node:assert/strict";
import { beforeEach, test } from "node:test";

import { BrowserStorage } from "../../../distgini/report/page/browser_storage.js";
import { labelsCsv } from "../../../distgini/report/page/labels_csv.js";
import { Store } from "../../../distgini/report/page/store.js";

const ITEM = "distgini:pool";
let items; // what the browser keeps for all tabs
let isFull;

beforeEach(() => {
  items = new Map();
  isFull = false;
});

/** Node 20 has no localStorage. */
function openLocalStorage() {
  return {
    getItem: (name) => items.get(name) ?? null,
    setItem(name, text) {
      if (isFull) {
        throw new DOMException("The quota has been exceeded.", "QuotaExceededError");
      }
      items.set(name, text);
    },
  };
}

test("a label that no longer applies is neither shown nor saved in the file, but is kept", () => {
  const rows = [
    { id: "a", digest: "1" },
    { id: "b", digest: "2" },
  ];
  new BrowserStorage(openLocalStorage, ITEM, rows).save([{ row: rows[0], label: "old" }]);
  const later = new BrowserStorage(openLocalStorage, ITEM, rows, (_, label) => label !== "old");
  later.save([{ row: rows[1], label: "new" }]);
  assert.deepEqual(
    later.load().map(({ label }) => label),
    [undefined, "new"],
  );
  assert.deepEqual(later.allLabels(), [{ row: rows[1], label: "new" }]);
  assert.equal(new BrowserStorage(openLocalStorage, ITEM, rows).load()[0].label, "old");
});

function openTab({ ids = ["a", "b", "c"], digests = ["1", "2", "3"], open = openLocalStorage } = {}) {
  const rows = ids.map((id, position) => ({ id, digest: digests[position] }));
  const storage = new BrowserStorage(open, ITEM, rows);
  const store = new Store(storage);
  store.add(rows, storage.load());
  return {
    store,
    storage,
    labels: () => rows.map((row) => store.labelOf(row)),
    async give(position, label) {
      store.setLabels([{ row: rows[position], label }]);
      await store.inTurn(() => {});
    },
  };
}

test("labels are kept in the released format, and survive a reload", async () => {
  const tab = openTab({ digests: ["1", "", "3"] });
  await tab.give(0, 0);
  await tab.give(1, 2);
  await tab.give(2, 1);
  await tab.give(2, undefined);
  assert.equal(items.get(ITEM), '[["a\\u00001",0],["b",2]]');
  assert.deepEqual(openTab({ digests: ["1", "", "3"] }).labels(), [0, 2, undefined]);
});

test("two tabs keep each other's labels, and show them after their next save", async () => {
  const one = openTab();
  const other = openTab();
  await one.give(0, 1);
  await other.give(1, 2);
  assert.deepEqual(other.labels(), [1, 2, undefined]);
  await other.give(0, undefined);
  await one.give(2, 0);
  assert.deepEqual(one.labels(), [undefined, 2, 0]);
  assert.deepEqual(openTab().labels(), [undefined, 2, 0]);
});

test("a label does not pass to other content with the same id, and is not lost either", async () => {
  await openTab().give(0, 1);
  const changed = openTab({ digests: ["9", "2", "3"] });
  await changed.give(1, 2);
  assert.deepEqual(changed.labels(), [undefined, 2, undefined]);
  assert.deepEqual(openTab().labels(), [1, 2, undefined]);
});

test("a label that an earlier release kept by id counts until it is replaced or cleared", async () => {
  items.set(ITEM, '[["a",1],["b",1],["c",1]]');
  const tab = openTab();
  await tab.give(0, 2);
  await tab.give(1, undefined);
  assert.deepEqual(tab.labels(), [2, undefined, 1]);
  assert.equal(items.get(ITEM), '[["c",1],["a\\u00001",2]]');
});

test("when the browser's storage is full, the page says so and holds on to every label", async () => {
  const tab = openTab();
  await tab.give(0, 0);
  assert.equal(tab.storage.isPersistent, true);
  isFull = true;
  await tab.give(1, 1);
  await tab.give(2, 2);
  assert.equal(tab.storage.isPersistent, false);
  assert.deepEqual(tab.labels(), [0, 1, 2]);
  isFull = false;
  await tab.give(0, 1);
  assert.equal(tab.storage.isPersistent, true);
  assert.deepEqual(openTab().labels(), [1, 1, 2]);
});

test("a damaged item is kept, and so are the labels that can still be read in it", async () => {
  const texts = ['[["a\\u00001",1],["b\\u00002",', '[["a\\u00001",1],null]', "{}"];
  const salvaged = [];
  for (const text of texts) {
    items.set(ITEM, text);
    const tab = openTab();
    await tab.give(2, 0);
    assert.equal(items.get(tab.storage.nameOfDamagedCopy), text);
    salvaged.push(openTab().labels()[0]);
  }
  assert.deepEqual(salvaged, [1, 1, undefined]);
  assert.equal(items.size, 1 + texts.length);
});

test("a damaged item that cannot be copied is not overwritten", async () => {
  items.set(ITEM, "[[");
  const storage = openLocalStorage();
  const setItem = (name, text) => (name === ITEM ? storage.setItem(name, text) : assert.fail("No room."));
  const tab = openTab({ open: () => ({ ...storage, setItem }) });
  await tab.give(0, 1);
  assert.deepEqual([items.get(ITEM), tab.storage.isPersistent, tab.labels()[0]], ["[[", false, 1]);
});

test("the labels of earlier rounds are kept for the file, with one for each id", async () => {
  const first = openTab();
  for (const position of [0, 1, 2]) {
    await first.give(position, 1);
  }
  const second = openTab({ ids: ["b", "c", "d"], digests: ["8", "9", "4"] });
  await second.give(0, 2);
  const lines = second.storage.allLabels().map(({ row, label }) => [row.id, row.digest, label]);
  assert.deepEqual(lines, [
    ["a", "1", 1],
    ["b", "8", 2],
  ]);
});

test("a browser that blocks storage can still label", async () => {
  const tab = openTab({
    open() {
      throw new DOMException("Access is denied.", "SecurityError");
    },
  });
  assert.equal(tab.storage.isPersistent, false);
  await tab.give(1, 0);
  assert.deepEqual(tab.labels(), [undefined, 0, undefined]);
});

test("labels.csv has the labelled rows, with nothing that a spreadsheet would run", async () => {
  const ids = ['say "hi", twice', "unlabelled", "'=1+1"];
  const describe = (label) => ["cat", "@dog"][label];
  const tab = openTab({ ids });
  await tab.give(0, 0);
  await tab.give(2, 1);
  assert.equal(
    labelsCsv(tab.storage.allLabels(), describe),
    `id,label,distgini_digest\r\n"say ""hi"", twice","cat","1"\r\n"''=1+1","'@dog","3"\r\n`,
  );

  items.clear();
  const withoutDigests = openTab({ ids: ["a"], digests: [""] });
  await withoutDigests.give(0, 0);
  assert.equal(labelsCsv(withoutDigests.storage.allLabels(), describe), 'id,label\r\n"a","cat"\r\n');
});
