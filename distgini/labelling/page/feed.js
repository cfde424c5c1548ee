// Keeps the live page's queue filled from the server, a few rows ahead, so that the next shows at once.

import { byId } from "../../report/page/dom.js";
import { isGrid } from "./grid.js";

const ROWS_AHEAD = 4;
const ROWS_IN_GRID = 24;
const ROWS_REMEMBERED = 300; // how far back undo reaches

/** Put the server's cards at the end of the list, and return a row for each, which the store has yet to get. */
export function appendCards(html, view) {
  const list = byId("cards");
  const countBefore = list.children.length;
  list.insertAdjacentHTML("beforeend", html);
  return [...list.children].slice(countBefore).map((card) => {
    const row = { runIndex: Number(card.dataset.row), id: card.querySelector(".id").title };
    view.attach(row, card);
    return row;
  });
}

/** Its asynchronous methods must run in a turn of the store, so that they overtake no save. */
export class Feed {
  /** Whether other tabs have taken this one's rows, and nobody has used it since. It then takes no more. */
  isPaused = false;

  #store;
  #server;
  #view;
  #focus = null;

  constructor(store, server, view) {
    this.#store = store;
    this.#server = server;
    this.#view = view;
  }

  /** Fetch the rows that the queue is short of. A grid that is all labelled and saved is replaced. */
  async fill() {
    const store = this.#store;
    if (this.#server.isReviewing) {
      return;
    }
    if (isGrid() && this.#isAllDone()) {
      store.moveToPast(store.queue);
    }
    const missing = isGrid() ? ROWS_IN_GRID - store.queue.length : ROWS_AHEAD - store.waiting.length;
    if (missing > 0 && !this.isPaused) {
      await this.#fetchRows(missing);
    }
    store.remove(store.rows.slice(0, -ROWS_REMEMBERED));
    store.ensureSelection();
    byId("paused").hidden = !this.#isAllDone() || !this.isPaused;
    byId("finished").hidden = !this.#isAllDone() || this.isPaused;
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
    // A row that was skipped comes again as a new card.
    this.#store.remove(this.#store.rows.filter((row) => answer.rows.includes(row.runIndex)));
    this.#store.add(appendCards(answer.cards, this.#view));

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
