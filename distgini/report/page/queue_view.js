// Shows a store's rows on their cards, and passes keys and clicks on to the store and the editor.

import { byId, currentCard, focusCurrentCard, runKey, setText } from "./dom.js";
import { isSetAside } from "./store.js";

export class QueueView {
  #store;
  #editor;
  #cards = new Map(); // by row

  constructor(store, editor) {
    this.#store = store;
    this.#editor = editor;
    store.on("change", () => this.#drawCards());
    store.on("select", () => this.#markCurrent());
    byId("cards").addEventListener("click", (event) => this.#click(event.target));
  }

  /** Say which card shows a row. Do so just before the store gets the row. */
  attach(row, card) {
    this.#cards.set(row, card);
  }

  cardOf(row) {
    return this.#cards.get(row);
  }

  /** From now on, give the focus to each card that is selected, and scroll to it. */
  followSelection() {
    this.#store.on("select", focusCurrentCard);
  }

  /**
   * Listen for the arrows, the editor's keys and `pageKeys`, which maps keys to actions.
   *
   * Where two of these name the same key, the later one has it. `afterMove` is called after each arrow.
   */
  listenForKeys(pageKeys, afterMove) {
    const move = (places) => {
      this.#store.move(places);
      afterMove?.();
    };
    const actions = new Map([
      ["ArrowRight", () => move(1)],
      ["ArrowLeft", () => move(-1)],
      ["ArrowDown", () => move(this.#countColumns())],
      ["ArrowUp", () => move(-this.#countColumns())],
      ...this.#editor.keys,
      ...pageKeys,
    ]);
    document.addEventListener("keydown", (event) => {
      const isQueueHidden = byId("cards").closest("[hidden]") !== null;
      if (!isQueueHidden && !isForFocusedControl(event)) {
        runKey(event, actions);
      }
    });
  }

  /** Return whether the editor takes a row's label to show a mistake of the model. */
  showsMistake(row) {
    const label = this.#store.labelOf(row);
    if (label === undefined || isSetAside(label)) {
      return false;
    }
    return this.#editor.isMistake(this.cardOf(row), label);
  }

  #drawCards() {
    const rows = new Set(this.#store.rows);
    for (const [row, card] of this.#cards) {
      if (rows.has(row)) {
        this.#drawCard(row, card);
      } else {
        card.remove();
        this.#cards.delete(row);
      }
    }
  }

  #drawCard(row, card) {
    const label = this.#store.labelOf(row);
    card.classList.toggle("past", this.#store.isPast(row));
    card.classList.toggle("saving", this.#store.isSaving(row));
    card.classList.toggle("done", label !== undefined);
    card.classList.toggle("aside", isSetAside(label));
    if (isSetAside(label)) {
      this.#editor.showLabel(card, undefined);
      setText(card.querySelector(".label"), label);
    } else {
      this.#editor.showLabel(card, label);
    }
  }

  #markCurrent() {
    currentCard()?.classList.remove("current");
    this.cardOf(this.#store.current)?.classList.add("current");
  }

  #click(target) {
    const row = this.#store.rows.find((row) => this.cardOf(row).contains(target));
    if (row) {
      this.#store.select(row);
      this.#editor.click(target);
    }
  }

  /** Count the cards that lie side by side in the first line. */
  #countColumns() {
    const cards = this.#store.queue.map((row) => this.cardOf(row));
    const shown = cards.filter((card) => card.offsetParent !== null);
    const firstLine = shown.filter((card) => card.offsetTop === cards[0].offsetTop);
    return Math.max(firstLine.length, 1);
  }
}

/** Return whether a key is typed into a field, or presses a link or a button outside the cards. */
function isForFocusedControl({ key, target }) {
  if (target.matches("input")) {
    return true;
  }
  const isPress = key === "Enter" || key === " ";
  return isPress && target.closest("a, button:not(.card *)") !== null;
}
