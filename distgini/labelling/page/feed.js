// Keeps the live page's queue filled from the server, a few rows ahead, so that the next shows at once.

import { byId } from "../../report/page/dom.js";
import { isGrid } from "./grid.js";

const ROWS_AHEAD = 4;
const ROWS_IN_GRID = 24;
const ROWS_REMEMBERED = 300; // how far back undo reaches

/** `fill` and `focusOn` must run in a turn of the store, so that they overtake no save. */
export class Feed {
  #store;
  #server;
  #view;
  #grid;
  #focus = null;

  constructor(store, server, view, grid) {
    this.#store = store;
    this.#server = server;
    this.#view = view;
    this.#grid = grid;
  }

  /** Fetch the rows that the queue is short of. A grid that is all labelled and saved is replaced. */
  async fill() {
    const store = this.#store;
    if (isGrid() && this.#isAllDone()) {
      store.moveToPast(store.queue);
    }
    const missing = isGrid() ? ROWS_IN_GRID - store.queue.length : ROWS_AHEAD - store.waiting.length;
    if (missing > 0) {
      await this.#fetchRows(missing);
    }
    store.remove(store.rows.slice(0, -ROWS_REMEMBERED));
    store.ensureSelection();
    byId("finished").hidden = !this.#isAllDone();
    this.#grid.noteSeenRows();
  }

  /**
   * Give back the rows that were fetched ahead, and take those of a focus instead.
   *
   * A focus is `{ like: index }` for a group of mistakes, `{ slice: index }`, or null for the usual order.
   */
  async focusOn(focus, title) {
    await this.#server.call("release");
    this.#store.remove(this.#store.waiting);
    this.#store.moveToPast(this.#store.queue);
    this.#setFocus(focus, title);
    await this.fill();
  }

  #isAllDone() {
    return this.#store.waiting.length === 0 && !this.#store.hasUnsavedChanges;
  }

  async #fetchRows(count) {
    const answer = await this.#server.call("next", { count, ...this.#focus, large: !isGrid() });
    const list = byId("cards");
    const countBefore = list.children.length;
    list.insertAdjacentHTML("beforeend", answer.cards);

    const rows = [];
    for (const card of [...list.children].slice(countBefore)) {
      const row = { runIndex: Number(card.dataset.row) };
      this.#view.attach(row, card);
      rows.push(row);
    }
    this.#store.add(rows);

    const focusHasMore = answer.like;
    if (!focusHasMore) {
      this.#setFocus(null);
    }
  }

  #setFocus(focus, title = "") {
    this.#focus = focus;
    byId("like").hidden = focus === null;
    byId("like-title").textContent = title;
  }
}
