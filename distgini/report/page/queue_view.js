// Shows a store's rows on their cards, and passes keys and clicks on to the store and the editor.

import { byId, currentCard, focusCurrentCard, setText, showHint } from "./dom.js";
import { Gestures } from "./gestures.js";
import { Keyboard } from "./keyboard.js";
import { isSetAside } from "./store.js";

const SHARE_TO_SCROLL = 0.85; // of a long content's height, for one key

/** Return the parts of the current card that are too long to show whole. */
function overflowingParts() {
  const parts = currentCard()?.querySelectorAll(".text, .metadata") ?? [];
  return [...parts].filter((part) => part.scrollHeight > part.clientHeight + 1);
}

function scrollAction(direction) {
  const run = () => {
    for (const part of overflowingParts()) {
      part.scrollBy(0, direction * SHARE_TO_SCROLL * part.clientHeight);
    }
  };
  return { run, isOn: () => overflowingParts().length > 0, repeats: true };
}

export class QueueView {
  gestures = new Gestures();

  #store;
  #editor;
  #keyboard;
  #cards = new Map(); // by row

  constructor(store, editor) {
    this.#store = store;
    this.#editor = editor;
    store.on("change", () => this.drawCards());
    store.on("select", () => this.#markCurrent());
    store.on("save", (error) => error && this.gestures.noteSurprise());
    byId("cards").addEventListener("click", (event) => this.#click(event.target));
    byId("cards").addEventListener("edit", (event) => this.#noteEdit(event));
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
    this.#store.on("select", () => {
      focusCurrentCard();
      this.gestures.look();
    });
  }

  /**
   * Listen for the arrows, the editor's keys and `pageKeys`, which maps keys to actions.
   *
   * Where two of these name the same key, the later one has it. `afterMove` is called after each arrow.
   */
  listenForKeys(pageKeys, afterMove) {
    const move = (countPlaces) => ({
      run: () => {
        this.#store.move(countPlaces());
        afterMove?.();
      },
      repeats: true,
    });
    const actions = new Map([
      ["ArrowRight", move(() => 1)],
      ["ArrowLeft", move(() => -1)],
      ["ArrowDown", move(() => this.#countColumns())],
      ["ArrowUp", move(() => -this.#countColumns())],
      ["PageDown", scrollAction(1)],
      ["PageUp", scrollAction(-1)],
      ...this.#editor.keys,
      ...pageKeys,
    ]);
    this.#keyboard = new Keyboard(actions, this.#editor, this.gestures, this);
    // An editor may have changed what its keys do, without a change in the store.
    for (const type of ["keyup", "click"]) {
      document.addEventListener(type, () => this.#showHints());
    }
    this.refresh();
  }

  /** Bring the hints on the keys up to date, and note which cards are on screen. */
  refresh() {
    this.#showHints();
    this.#editor.refresh?.();
    // A card that gets the focus must not end up under the toolbar.
    byId("cards").style.setProperty("--toolbar-height", `${byId("toolbar").offsetHeight}px`);
    this.gestures.look();
  }

  #showHints() {
    const hasCard = currentCard() !== null;
    byId("typed").disabled = !hasCard;
    for (const hint of document.querySelectorAll("[data-key]")) {
      hint.classList.toggle("off", !this.#keyboard?.isOn(hint.dataset.key, hasCard));
    }
  }

  isCurrentInView() {
    return this.gestures.isOnScreen(currentCard());
  }

  /** If the current card is out of sight, select one that is in view. Return whether there is any. */
  selectCardInView() {
    if (this.isCurrentInView()) {
      return true;
    }
    const inView = this.#store.queue.filter((row) => this.gestures.isOnScreen(this.cardOf(row)));
    if (inView.length > 0) {
      this.#store.select(inView.find((row) => !this.#store.hasLabel(row)) ?? inView[0]);
      this.gestures.noteSurprise();
    }
    return inView.length > 0;
  }

  /** Return whether the gesture can have been meant for the current card. If not, the user is told. */
  mayChangeCurrent() {
    return this.#store.current !== undefined && this.gestures.mayLabel(this.cardOf(this.#store.current));
  }

  /** Give the current row a label, if the gesture can have been meant for it. Return whether it was. */
  labelCurrent(label) {
    if (!this.mayChangeCurrent()) {
      return false;
    }
    this.#store.setLabels([{ row: this.#store.current, label }]);
    return true;
  }

  /** Return whether the current row may be set aside or kept as it is. If not, the user is told. */
  mayLeaveCurrent() {
    if (this.#editor.hasUnsavedEdit) {
      showHint("This row has changes. Save them with Enter, or drop them with Escape.");
    }
    return !this.#editor.hasUnsavedEdit;
  }

  get canUndo() {
    return Boolean(this.#editor.canUndo) || this.#store.canUndo;
  }

  /** Take back the last change on the current card or, without any, the last label. */
  undo() {
    (this.#editor.canUndo ? this.#editor : this.#store).undo();
  }

  /** Return whether the editor takes a row's label to show a mistake of the model. */
  showsMistake(row) {
    const label = this.#store.labelOf(row);
    if (label === undefined || isSetAside(label)) {
      return false;
    }
    return this.#editor.isMistake(this.cardOf(row), label);
  }

  drawCards() {
    const rows = new Set(this.#store.rows);
    for (const [row, card] of this.#cards) {
      if (rows.has(row)) {
        this.#drawCard(row, card);
      } else {
        card.remove();
        this.#cards.delete(row);
      }
    }
    this.refresh();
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

  /** Mark the current card. It is the only one that Tab stops at. */
  #markCurrent() {
    const [old, card] = [currentCard(), this.cardOf(this.#store.current)];
    if (old !== card) {
      this.#editor.stopTyping(); // which was meant for the old card
    }
    old?.classList.remove("current");
    old?.setAttribute("tabindex", "-1");
    card?.classList.add("current");
    card?.setAttribute("tabindex", "0");
    this.refresh();
  }

  #rowAt(target) {
    return this.#store.rows.find((row) => this.cardOf(row).contains(target));
  }

  #noteEdit({ target, detail }) {
    if (detail.becomesCurrent && this.#rowAt(target)) {
      this.#store.select(this.#rowAt(target));
    } else {
      this.refresh();
    }
  }

  #click(target) {
    const row = this.#rowAt(target);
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
