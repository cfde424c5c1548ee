// The grid shows many cards at once. One key confirms them, but only those that have been on screen.

import { byId, showHint } from "../../report/page/dom.js";

const GAP_BELOW_TOOLBAR = 12; // pixels

export function isGrid() {
  return document.body.classList.contains("many");
}

/** Confirm the predictions of the waiting rows that have been seen, and scroll the next ones into view. */
export function confirmSeenRows(store, view, editor) {
  const seenCards = view.gestures.thoseChecked(store.waiting.map((row) => view.cardOf(row)));
  const seen = store.waiting.filter((row) => seenCards.includes(view.cardOf(row)));
  const changes = seen.map((row) => ({ row, label: editor.labelOnShow(view.cardOf(row)) }));
  store.setLabels(changes.filter(({ label }) => label !== undefined));
  if (changes.some(({ label }) => label === undefined)) {
    showHint("Rows that you have changed, or that do not show whole, are left for you to answer one by one.");
  }

  const next = store.waiting[0];
  if (next && seen.length > 0) {
    const top = view.cardOf(next).getBoundingClientRect().top;
    scrollBy(0, top - byId("toolbar").offsetHeight - GAP_BELOW_TOOLBAR);
    store.select(next);
  }
}
