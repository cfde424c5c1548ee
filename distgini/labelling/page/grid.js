// The grid shows many cards at once. One key confirms them, but only those that have been on screen.

import { byId, isBlind } from "../../report/page/dom.js";

const SHARE_TO_BE_SEEN = 0.75;
const GAP_BELOW_TOOLBAR = 12; // pixels

export function isGrid() {
  return document.body.classList.contains("many");
}

/** Return whether most of a card shows between the toolbar and the window's bottom. */
function isOnScreen(card) {
  const top = Math.max(byId("toolbar").getBoundingClientRect().bottom, 0);
  const box = card.getBoundingClientRect();
  const visibleHeight = Math.min(box.bottom, innerHeight) - Math.max(box.top, top);
  // A card that is taller than the space for it can do no better than fill that space.
  const possibleHeight = Math.min(box.height, innerHeight - top);
  return box.height > 0 && visibleHeight >= SHARE_TO_BE_SEEN * possibleHeight;
}

export class Grid {
  #store;
  #view;
  #editor;
  #seenRows = new WeakSet();

  constructor(store, view, editor) {
    this.#store = store;
    this.#view = view;
    this.#editor = editor;
    addEventListener("scroll", () => this.noteSeenRows(), { passive: true });
  }

  /** Remember the waiting rows that are on screen now. */
  noteSeenRows() {
    if (!isGrid() || byId("queue").hidden || document.hidden) {
      return;
    }
    for (const row of this.#store.waiting) {
      if (isOnScreen(this.#view.cardOf(row))) {
        this.#seenRows.add(row);
      }
    }
  }

  /** Confirm the predictions of the waiting rows that have been seen, and scroll the next ones into view. */
  confirmSeenRows() {
    if (!isGrid() || isBlind()) {
      return;
    }
    this.noteSeenRows();
    const seen = this.#store.waiting.filter((row) => this.#seenRows.has(row));
    const changes = seen.map((row) => ({ row, label: this.#editor.predictedLabel(this.#view.cardOf(row)) }));
    this.#store.setLabels(changes);

    const next = this.#store.waiting[0];
    if (next) {
      const top = this.#view.cardOf(next).getBoundingClientRect().top;
      scrollBy(0, top - byId("toolbar").offsetHeight - GAP_BELOW_TOOLBAR);
      this.#store.select(next);
    }
  }
}
