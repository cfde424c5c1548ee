import assert from "node:assert/strict";
import { beforeEach, describe, test } from "node:test";
import { setImmediate as settle } from "node:timers/promises";

import { CANNOT_TELL, SKIPPED, Store } from "../../../distgini/report/page/store.js";

/** A storage whose saves end only when the test says so. */
class SlowStorage {
  saved = new Map();
  openSaves = [];

  save(changes) {
    return new Promise((resolve, reject) => this.openSaves.push({ changes, resolve, reject }));
  }

  async accept() {
    const { changes, resolve } = await this.#takeOpenSave();
    for (const { row, label } of changes) {
      this.saved.set(row, label);
    }
    resolve(changes);
    await settle();
  }

  async refuse() {
    const { reject } = await this.#takeOpenSave();
    reject(new Error("The disk is full."));
    await settle();
  }

  async #takeOpenSave() {
    await settle();
    assert.equal(this.openSaves.length, 1, "exactly one save is under way");
    return this.openSaves.shift();
  }
}

const [a, b, c, d] = ["a", "b", "c", "d"].map((id) => ({ id }));
let storage;
let store;

beforeEach(() => {
  storage = new SlowStorage();
  store = new Store(storage);
  store.add([a, b, c, d]);
  store.select(a);
});

function give(row, label) {
  store.setLabels([{ row, label }]);
}

function labels() {
  return store.rows.map((row) => store.labelOf(row));
}

describe("the queue", () => {
  test("a row waits until it has a label, even class 0, or is set aside", () => {
    give(a, 0);
    give(b, SKIPPED);
    give(c, CANNOT_TELL);
    assert.deepEqual(store.waiting, [d]);
    give(b, undefined);
    assert.deepEqual(store.waiting, [b, d]);
  });

  test("moving stops at the ends and passes over past rows", () => {
    store.moveToPast([b]);
    const visited = [];
    for (const places of [-1, 1, 5, -2]) {
      store.move(places);
      visited.push(store.current);
    }
    assert.deepEqual(visited, [a, c, d, a]);
  });

  test("the next waiting row is a later one, then an earlier one, then none", () => {
    store.select(b);
    give(c, 1);
    const visited = [];
    while (store.current) {
      give(store.current, 1);
      store.selectNextWaiting();
      visited.push(store.current);
    }
    assert.deepEqual(visited, [d, a, undefined]);
  });

  test("the selection leaves a row that is removed or past, and no other", () => {
    store.select(c);
    store.remove([a]);
    store.ensureSelection();
    assert.equal(store.current, c);
    store.remove([c]);
    assert.equal(store.current, b);
    store.moveToPast([b]);
    store.ensureSelection();
    assert.equal(store.current, d);
  });
});

describe("saving", () => {
  test("a label shows at once, but is saved only when the storage says so", async () => {
    give(a, 2);
    await settle();
    assert.deepEqual([store.labelOf(a), store.isSaving(a), store.hasUnsavedChanges], [2, true, true]);
    await storage.accept();
    assert.deepEqual([store.labelOf(a), store.isSaving(a), store.hasUnsavedChanges], [2, false, false]);
  });

  test("saves go one at a time, in order, and an old one does not hide a newer label", async () => {
    give(a, 1);
    give(a, 2);
    await storage.accept();
    assert.deepEqual([storage.saved.get(a), store.labelOf(a), store.isSaving(a)], [1, 2, true]);
    await storage.accept();
    assert.equal(storage.saved.get(a), 2);
  });

  test("other work waits for earlier saves and for their listeners", async () => {
    const order = [];
    store.on("save", async () => {
      await settle();
      order.push("listener");
    });
    give(a, 1);
    const work = store.inTurn(() => order.push("work"));
    await storage.accept();
    await work;
    assert.deepEqual(order, ["listener", "work"]);
  });

  test("work that fails is reported, and later saves go on", async () => {
    const messages = [];
    store.on("error", (error) => messages.push(error.message));
    store.inTurn(() => Promise.reject(new Error("No answer.")));
    give(a, 1);
    await storage.accept();
    assert.deepEqual(messages, ["No answer."]);
    assert.equal(storage.saved.get(a), 1);
  });
});

describe("a save that fails", () => {
  test("is reported, and its rows return with their saved labels", async () => {
    const outcomes = [];
    store.on("save", (error) => outcomes.push(error?.message));
    give(b, 1);
    await storage.accept();
    store.setLabels([b, c].map((row) => ({ row, label: 2 })));
    store.moveToPast([b, c]);
    await storage.refuse();
    assert.deepEqual(outcomes, [undefined, "The disk is full."]);
    assert.deepEqual(labels(), [undefined, 1, undefined, undefined]);
    assert.deepEqual(store.queue, [a, b, c, d]);
    assert.equal(store.current, b);
    assert.equal(store.hasUnsavedChanges, false);
  });

  test("does not take later labels with it, even of the same row", async () => {
    give(a, 1);
    give(b, 1);
    give(a, 2);
    await storage.refuse();
    await storage.accept();
    await storage.accept();
    assert.deepEqual(labels(), [2, 1, undefined, undefined]);
  });

  test("is remembered past the good saves of other rows, until its own row is saved", async () => {
    give(a, 1);
    give(b, 1);
    await storage.refuse();
    await storage.accept();
    assert.deepEqual(
      store.failures.map(({ row }) => row),
      [a],
    );
    give(a, 1);
    await storage.accept();
    assert.deepEqual(store.failures, []);
  });

  test("never falls back on a label that was not saved either", async () => {
    give(a, 1);
    give(a, 2);
    await storage.refuse();
    await storage.refuse();
    assert.equal(store.labelOf(a), undefined);
  });
});

describe("undo", () => {
  test("takes back a step at a time, and saves that too", async () => {
    give(a, 1);
    store.setLabels([a, b].map((row) => ({ row, label: 2 })));
    store.setLabels([]);
    store.undo();
    assert.deepEqual(labels(), [1, undefined, undefined, undefined]);
    store.undo();
    store.undo(); // nothing is left to undo
    const savedInTurn = [];
    while (store.hasUnsavedChanges) {
      await storage.accept();
      savedInTurn.push(storage.saved.get(a));
    }
    assert.deepEqual(savedInTurn, [1, 2, 1, undefined]);
  });

  test("brings a past row back and selects it", () => {
    give(c, 1);
    store.moveToPast([c]);
    store.undo();
    assert.deepEqual(store.waiting, [a, b, c, d]);
    assert.equal(store.current, c);
  });

  test("leaves a removed row its label", async () => {
    store.setLabels([a, b].map((row) => ({ row, label: 1 })));
    await storage.accept();
    store.remove([a]);
    store.undo();
    await storage.accept();
    assert.deepEqual([storage.saved.get(a), storage.saved.get(b)], [1, undefined]);
  });

  test("that cannot be saved leaves the label on show", async () => {
    give(a, 1);
    await storage.accept();
    store.undo();
    await storage.refuse();
    assert.equal(store.labelOf(a), 1);
  });

  test("does not bring back a label that was refused earlier", async () => {
    give(a, CANNOT_TELL);
    await storage.accept();
    give(a, 1);
    await storage.refuse();
    give(a, 2);
    store.undo();
    assert.equal(store.labelOf(a), CANNOT_TELL);
  });

  test("passes over a step that failed", async () => {
    give(a, 1);
    await storage.accept();
    give(b, 2);
    await storage.refuse();
    store.undo();
    await storage.accept();
    assert.deepEqual([storage.saved.get(a), store.canUndo], [undefined, false]);
  });

  test("leaves alone what another tab has changed since", async () => {
    give(a, 1);
    await storage.accept();
    store.noteSaved([{ row: a, label: 2 }]);
    store.undo();
    assert.equal(store.labelOf(a), 2);
  });
});

test("listeners have always heard of the newest state", async () => {
  const state = () => store.queue.map((row) => [row.id, store.labelOf(row), store.isSaving(row)]);
  let drawn;
  store.on("change", () => {
    drawn = state();
  });
  const steps = [
    () => give(a, 1),
    () => storage.accept(),
    () => store.moveToPast([a]),
    () => store.undo(),
    () => storage.refuse(),
    () => store.remove([b]),
    () => store.add([{ id: "e" }]),
  ];
  for (const step of steps) {
    await step();
    assert.deepEqual(drawn, state());
  }
});

/** Return a function that gives the same whole numbers below a limit for the same seed. */
function seededRandom(seed) {
  let state = seed;
  return (limit) => {
    state = (Math.imul(state, 1664525) + 1013904223) >>> 0;
    return Math.floor((state / 2 ** 32) * limit);
  };
}

/** Return each row's label if some steps of the user are made in order. An undo names the step that it undoes. */
function labelsMeant(steps) {
  const undone = steps.map((step) => step.undoes);
  const standing = steps.filter((step) => step.rows && !undone.includes(step));
  return [a, b, c, d].map((row) => standing.findLast((step) => step.rows.includes(row))?.label);
}

test("under random labels, undos and slow saves that may fail, only what was meant is saved", async () => {
  for (let seed = 1; seed <= 150; seed++) {
    const random = seededRandom(seed);
    storage = new SlowStorage();
    store = new Store(storage);
    store.add([a, b, c, d]);
    const saved = [];
    let unsaved = [];
    for (let turn = 0; turn < 40; turn++) {
      const steps = [...saved, ...unsaved];
      const toUndo = steps.findLast((step) => step.rows && !steps.some((other) => other.undoes === step));
      const choice = random(6);
      if (choice < 2) {
        const rows = [a, b, c, d].slice(random(4)).slice(0, 1 + random(2));
        const label = [0, 1, 2, CANNOT_TELL, undefined][random(5)];
        store.setLabels(rows.map((row) => ({ row, label })));
        unsaved.push({ rows, label });
      } else if (choice === 2) {
        store.undo();
        unsaved.push(...(toUndo ? [{ undoes: toUndo }] : []));
      } else if (choice === 3 && (unsaved[0]?.rows || unsaved.length === 1)) {
        await storage.refuse();
        const failed = unsaved.shift();
        unsaved = unsaved.filter((step) => step.undoes !== failed);
        assert.notDeepEqual(store.failures, [], `seed ${seed}`);
      } else if (unsaved.length > 0) {
        await storage.accept();
        saved.push(unsaved.shift());
      }
      const inStorage = store.rows.map((row) => storage.saved.get(row));
      assert.deepEqual(inStorage, labelsMeant(saved), `seed ${seed}`);
      assert.deepEqual(labels(), labelsMeant([...saved, ...unsaved]), `seed ${seed}`);
    }
  }
});
