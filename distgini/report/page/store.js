// The queue, its labels and the undo history. The pages draw what is here, and this file knows no DOM.
//
// A row is any object that the storage can make sense of. A label is a number or a text of its editor's, one
// of the two words below, or undefined for none. A change is `{ row, label }`.
//
// A step is what one gesture did: its `changes`, and as `before` the changes that take it back. The step of an
// undo also has the step that it has `undone`.

export const CANNOT_TELL = "cannot tell";
export const SKIPPED = "skipped";

/** Return whether a label sets its row aside, and so says nothing of what the row is. */
export function isSetAside(label) {
  return label === CANNOT_TELL || label === SKIPPED;
}

export class Store {
  #storage;
  #rows = []; // in the order of the queue, with the past ones
  #past = new WeakSet(); // the rows that have left the queue, and that undo can bring back
  #current;
  #savedLabels = new WeakMap(); // by row
  #unsavedSteps = []; // the oldest first
  #history = []; // the steps that undo can take back
  #failures = new Map(); // by row
  #lastTurn = Promise.resolve();
  #listeners = { change: [], select: [], save: [], error: [] };

  /**
   * `storage.save(changes)` keeps a step, and throws if it cannot. It returns the changes that it knows to
   * be saved, which may include those of another tab. It may be asynchronous.
   */
  constructor(storage) {
    this.#storage = storage;
  }

  /**
   * Call a listener on one of these events:
   *
   * - "change": the rows or their labels have changed.
   * - "select": a row was selected, even if it was the current one already.
   * - "save": a save has ended. The listener gets the error if it failed, and the next turn waits for it.
   * - "error": some other work of `inTurn` has failed. The listener gets the error.
   */
  on(event, listener) {
    this.#listeners[event].push(listener);
  }

  #notify(event, error) {
    return Promise.all(this.#listeners[event].map((listener) => listener(error)));
  }

  // The queue

  /** All rows, with the past ones. */
  get rows() {
    return [...this.#rows];
  }

  /** The rows that are not past, whether or not they have a label. */
  get queue() {
    return this.#rows.filter((row) => !this.isPast(row));
  }

  /** The rows of the queue that have no label. */
  get waiting() {
    return this.queue.filter((row) => !this.hasLabel(row));
  }

  isPast(row) {
    return this.#past.has(row);
  }

  /** Append rows to the queue. `savedChanges` gives the labels that they have already. */
  add(rows, savedChanges = []) {
    this.#rows.push(...rows);
    this.noteSaved(savedChanges);
  }

  /** Take rows out of the queue, but remember them for undo. */
  moveToPast(rows) {
    for (const row of rows) {
      this.#past.add(row);
    }
    this.#notify("change");
  }

  /** Forget rows for good. If the current row is among them, select the first that is waiting. */
  remove(rows) {
    if (rows.length === 0) {
      return;
    }
    this.#rows = this.#rows.filter((row) => !rows.includes(row));
    this.#dropFromHistory(rows);
    this.#notify("change");
    if (!this.#rows.includes(this.#current)) {
      this.select(this.waiting[0]);
    }
  }

  // The current row

  /** The row that the keys act on, or undefined. */
  get current() {
    return this.#current;
  }

  select(row) {
    this.#current = row;
    this.#notify("select");
  }

  /** Select the row that lies some places further on, or back if negative. Stop at the queue's ends. */
  move(places) {
    const queue = this.queue;
    const wanted = queue.indexOf(this.#current) + places;
    const position = Math.max(0, Math.min(wanted, queue.length - 1));
    this.select(queue[position]);
  }

  /** Select the first waiting row after the current one, or else the first of all that are waiting. */
  selectNextWaiting() {
    const laterRows = this.#rows.slice(this.#rows.indexOf(this.#current) + 1);
    const waiting = this.waiting;
    const next = waiting.find((row) => laterRows.includes(row));
    this.select(next ?? waiting[0]);
  }

  /** Select the first waiting row, unless a row of the queue is current. */
  ensureSelection() {
    if (!this.queue.includes(this.#current)) {
      this.select(this.waiting[0]);
    }
  }

  // Labels

  /** Return the label that a row was given last, even if it is still being saved. */
  labelOf(row) {
    const unsaved = this.#lastUnsavedChange(row);
    return unsaved ? unsaved.label : this.#savedLabels.get(row);
  }

  hasLabel(row) {
    return this.labelOf(row) !== undefined;
  }

  isSaving(row) {
    return this.#lastUnsavedChange(row) !== undefined;
  }

  get hasUnsavedChanges() {
    return this.#unsavedSteps.length > 0;
  }

  #lastUnsavedChange(row) {
    return this.#unsavedSteps.flatMap((step) => step.changes).findLast((change) => change.row === row);
  }

  /** Make changes that are saved together, and that one undo takes back. */
  setLabels(changes) {
    if (changes.length > 0) {
      const step = { changes };
      this.#history.push(step);
      this.#apply(step);
    }
  }

  get canUndo() {
    return this.#history.length > 0;
  }

  /** Take back the last step, and select its first row. Rows that were removed since keep their labels. */
  undo() {
    const undone = this.#history.pop();
    if (undone) {
      this.#apply({ changes: undone.before, undone });
      this.#returnTo(undone.before);
    }
  }

  /** Take in labels that the storage has saved. Undo never takes back what another tab has changed. */
  noteSaved(changes) {
    const news = changes.filter(({ row, label }) => this.#savedLabels.get(row) !== label);
    for (const { row, label } of news) {
      this.#savedLabels.set(row, label);
    }
    this.#dropFromHistory(news.map(({ row }) => row));
    this.#notify("change");
  }

  #dropFromHistory(rows) {
    for (const step of this.#history) {
      step.before = step.before.filter(({ row }) => !rows.includes(row));
    }
    this.#history = this.#history.filter((step) => step.before.length > 0);
  }

  /** Put the rows of some changes back in the queue, and select the first. */
  #returnTo(changes) {
    const rows = changes.map(({ row }) => row).filter((row) => this.#rows.includes(row));
    for (const row of rows) {
      this.#past.delete(row);
    }
    this.#notify("change");
    if (rows.length > 0) {
      this.select(rows[0]);
    }
  }

  // Saving

  /** The changes that could not be saved, each with its `error`, until their rows are saved again. */
  get failures() {
    return [...this.#failures.values()];
  }

  dismissFailures() {
    this.#failures.clear();
    this.#notify("change");
  }

  /**
   * Run some work once all that came before it has ended, and return a promise of its end.
   *
   * Saves take their turns here, so that the storage gets labels in the order in which they were given.
   */
  inTurn(work) {
    this.#lastTurn = this.#lastTurn.then(work).catch((error) => this.#notify("error", error));
    return this.#lastTurn;
  }

  /** Let a step show at once, so that nobody waits for the storage, and save it in its turn. */
  #apply(step) {
    this.#addUnsaved(step);
    this.#notify("change");
    this.inTurn(() => this.#save(step));
  }

  #addUnsaved(step) {
    step.before = step.changes.map(({ row }) => ({ row, label: this.labelOf(row) }));
    this.#unsavedSteps.push(step);
  }

  async #save(step) {
    let saved;
    try {
      saved = step.changes.length > 0 ? await this.#storage.save(step.changes) : [];
    } catch (error) {
      this.#takeBackFailed(step, error);
      await this.#notify("save", error);
      return;
    }
    this.#unsavedSteps.shift();
    for (const { row, label } of step.changes) {
      this.#savedLabels.set(row, label);
      this.#failures.delete(row);
    }
    this.noteSaved(saved);
    await this.#notify("save");
  }

  /** Go on as if a step had never been made, but remember that it failed. */
  #takeBackFailed(step, error) {
    const laterSteps = this.#unsavedSteps.slice(1);
    for (const change of step.changes) {
      this.#failures.set(change.row, { ...change, error });
    }
    step.before = []; // so an undo of it that is still waiting does nothing
    this.#history = this.#history.filter((other) => other !== step);
    if (step.undone && laterSteps.length === 0) {
      this.#history.push(step.undone); // which can then be tried again
    }

    // The later steps were made on top of this one, so what each of them replaces is worked out again.
    this.#unsavedSteps = [];
    for (const later of laterSteps) {
      later.changes = later.undone ? later.undone.before : later.changes;
      this.#addUnsaved(later);
    }
    this.#dropFromHistory(this.#history.flatMap(rowsOf).filter((row) => !this.#rows.includes(row)));
    this.#returnTo(step.changes);
  }
}

function rowsOf(step) {
  return step.before.map(({ row }) => row);
}
