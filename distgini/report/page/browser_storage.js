// Where the store of report.html saves: one item of localStorage, which all tabs and rounds of a pool share.
//
// The item is a JSON list of pairs, each a row's key and its label. A row is `{ id, digest }`, and its
// digest is "" if the run knew nothing of its content.

const JSON_TEXT = String.raw`"(?:[^"\\\p{Cc}]|\\["\\/bfnrt]|\\u[\da-f]{4})*"`;
const WHOLE_PAIR = new RegExp(String.raw`\[${JSON_TEXT},(?:0|[1-9]\d*|${JSON_TEXT})\]`, "gu");

/** A label belongs to a row's content, so the key holds the digest too. */
function keyOf(row) {
  return row.digest ? `${row.id}\0${row.digest}` : row.id;
}

function rowOf(key) {
  const [, id, digest = ""] = key.match(/^(.*?)(?:\0(\w+))?$/s);
  return { id, digest };
}

function isPair(entry) {
  const [key, label] = Array.isArray(entry) ? entry : [];
  return typeof key === "string" && (Number.isInteger(label) || typeof label === "string");
}

/** Return the pairs that an item's text holds, and whether it holds nothing else. */
function parse(text) {
  try {
    const entries = JSON.parse(text ?? "[]");
    return { pairs: entries.filter(isPair), isIntact: entries.every(isPair) };
  } catch {
    // A text that was cut short still has whole pairs.
    const pairs = text.match(WHOLE_PAIR) ?? [];
    return { pairs: pairs.map((pair) => JSON.parse(pair)), isIntact: false };
  }
}

export class BrowserStorage {
  /** Whether the browser keeps the labels. If not, they last only as long as the page. */
  isPersistent = true;

  /** If the item was found damaged, the name under which its text is kept. */
  nameOfDamagedCopy;

  #openLocalStorage;
  #itemName;
  #rows;
  #applies;
  #labels = new Map(); // by key, the latest last; it also holds those of rows that are not in this report
  #unwritten = []; // the changes that the browser has refused so far

  /**
   * `openLocalStorage` is a function, since a browser that blocks storage throws at its mere mention.
   *
   * A row's label is kept but not used unless `applies(row, label)`. A verdict on another prediction does not.
   */
  constructor(openLocalStorage, itemName, rows, applies = () => true) {
    this.#applies = applies;
    this.#openLocalStorage = openLocalStorage;
    this.#itemName = itemName;
    this.#rows = rows;
  }

  get hasUnwrittenChanges() {
    return this.#unwritten.length > 0;
  }

  /** Return every row with its saved label. */
  load() {
    this.#read();
    return this.#labelsOfRows();
  }

  /** Save changes beside what other tabs have saved, and return every row with its label. */
  save(changes) {
    this.#unwritten.push(...changes);
    if (this.#read()) {
      this.#write();
    }
    return this.#labelsOfRows();
  }

  /**
   * Return the labels of all rounds, each with its row, as of the last `load` or `save`.
   *
   * An id has at most one. For a row of this report that is the label of its present content, and for any
   * other the latest.
   */
  allLabels() {
    const byId = new Map();
    for (const [key, label] of this.#labels) {
      const row = rowOf(key);
      byId.set(row.id, { row, label });
    }
    for (const change of this.#labelsOfRows()) {
      byId.set(change.row.id, change);
    }
    return [...byId.values()].filter(({ label }) => label !== undefined);
  }

  #labelsOfRows() {
    return this.#rows.map((row) => {
      // Earlier releases kept a label under the id alone. It counts until the row's label is changed.
      const label = this.#labels.get(keyOf(row)) ?? this.#labels.get(row.id);
      return { row, label: label !== undefined && this.#applies(row, label) ? label : undefined };
    });
  }

  /** Read the item, and put the unwritten changes on top. Return whether the item may be overwritten. */
  #read() {
    let mayOverwrite = true;
    try {
      const text = this.#openLocalStorage().getItem(this.#itemName);
      const { pairs, isIntact } = parse(text);
      this.#labels = new Map(pairs);
      if (!isIntact) {
        this.#keepDamaged(text);
      }
    } catch {
      this.isPersistent = false;
      mayOverwrite = false;
    }
    for (const { row, label } of this.#unwritten) {
      this.#labels.delete(row.id);
      this.#labels.delete(keyOf(row));
      if (label !== undefined) {
        this.#labels.set(keyOf(row), label);
      }
    }
    return mayOverwrite;
  }

  /** Copy a damaged text to an item of its own, beside any earlier such copy. */
  #keepDamaged(text) {
    const storage = this.#openLocalStorage();
    let name = `${this.#itemName}:damaged`;
    while (![null, text].includes(storage.getItem(name))) {
      name += "+";
    }
    storage.setItem(name, text);
    this.nameOfDamagedCopy = name;
  }

  #write() {
    try {
      this.#openLocalStorage().setItem(this.#itemName, JSON.stringify([...this.#labels]));
      this.#unwritten = [];
      this.isPersistent = true;
    } catch {
      this.isPersistent = false;
    }
  }
}
