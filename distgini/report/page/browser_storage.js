// Where the store of report.html saves: one item of localStorage, which all tabs of a report share.
//
// The item is a JSON list of pairs, each a row's key and its label. A row is `{ id, digest }`, and its
// digest is "" if the run knew nothing of its content.

/** A label belongs to a row's content, so the key holds the digest too. */
function keyOf(row) {
  return row.digest ? `${row.id}\0${row.digest}` : row.id;
}

export class BrowserStorage {
  /** Whether the browser keeps the labels. If not, they last only as long as the page. */
  isPersistent = true;

  #openLocalStorage;
  #itemName;
  #rows;
  #labels = new Map(); // by key; it also holds those of rows that are not in this report

  /** `openLocalStorage` is a function, since a browser that blocks storage throws at its mere mention. */
  constructor(openLocalStorage, itemName, rows) {
    this.#openLocalStorage = openLocalStorage;
    this.#itemName = itemName;
    this.#rows = rows;
  }

  /** Return every row with its saved label. */
  load() {
    this.#read();
    return this.#labelsOfRows();
  }

  /** Save changes beside what other tabs have saved, and return every row with its label. */
  save(changes) {
    if (this.isPersistent) {
      this.#read();
    }
    for (const { row, label } of changes) {
      this.#labels.delete(row.id);
      if (label === undefined) {
        this.#labels.delete(keyOf(row));
      } else {
        this.#labels.set(keyOf(row), label);
      }
    }
    this.#write();
    return this.#labelsOfRows();
  }

  #labelsOfRows() {
    return this.#rows.map((row) => {
      // Earlier releases kept a label under the id alone. It counts until the row's label is changed.
      const label = this.#labels.get(keyOf(row)) ?? this.#labels.get(row.id);
      return { row, label };
    });
  }

  #read() {
    try {
      const text = this.#openLocalStorage().getItem(this.#itemName);
      this.#labels = new Map(JSON.parse(text ?? "[]"));
    } catch {
      this.isPersistent = false;
    }
  }

  #write() {
    try {
      this.#openLocalStorage().setItem(this.#itemName, JSON.stringify([...this.#labels]));
    } catch {
      this.isPersistent = false;
    }
  }
}
