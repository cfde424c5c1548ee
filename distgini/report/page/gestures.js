// A gesture is one press of a key, or one click. It may label only what was on screen before it began.
//
// Times are in milliseconds, as `performance.now()` gives them.

import { byId, showHint } from "./dom.js";

const SHARE_TO_BE_SEEN = 0.75;
const DOUBLE_PRESS = 250; // a key or a button that is pressed again so soon was pressed twice for one card
const TIME_TO_NOTICE = 400; // that the page has changed by itself
const TIME_TO_CHECK_MANY = 1000; // for which a card must have shown before it is labelled along with others

const POINTER = "pointer"; // in place of a key's name

/** Return a test of whether most of a card shows between the toolbar and the window's bottom. */
function onScreenTest() {
  const top = Math.max(byId("toolbar").getBoundingClientRect().bottom, 0);
  return (card) => {
    const box = card.getBoundingClientRect();
    const visibleHeight = Math.min(box.bottom, innerHeight) - Math.max(box.top, top);
    // A card that is taller than the space for it can do no better than fill that space.
    const possibleHeight = Math.min(box.height, innerHeight - top);
    return !document.hidden && visibleHeight > 0 && visibleHeight >= SHARE_TO_BE_SEEN * possibleHeight;
  };
}

export class Gestures {
  /** The latest gesture. Whoever puts off a key's action sets this back to that key's gesture. */
  current;

  #labelledAt = -Infinity;
  #surprisedAt = -Infinity;
  #onScreenSince = new Map(); // by card, for those that are on screen
  #checked = new WeakSet(); // the cards that have left the screen after a good while on it

  constructor() {
    const listen = (type, listener) => addEventListener(type, listener, { capture: true, passive: true });
    listen("keydown", (event) => event.key === "Shift" || this.#begin(event.key, event));
    listen("pointerdown", (event) => this.#begin(POINTER, event));
    listen("mousedown", (event) => {
      this.current = { ...this.current, isRepeat: event.detail > 1 }; // the second click of a double click
    });
    listen("click", (event) => {
      if (event.detail === 0 && event.target.closest("button")) {
        this.#begin(POINTER, event); // a key or a screen reader has pressed it
      }
    });
    for (const type of ["scroll", "resize", "visibilitychange"]) {
      listen(type, () => this.look());
    }
  }

  #begin(name, { timeStamp, repeat, target }) {
    this.look();
    const card = name === POINTER ? target.closest(".card") : null;
    // A card that is clicked shows at least in part, since the last label if not longer.
    const clicked = card && { card, since: this.#onScreenSince.get(card) ?? this.#labelledAt };
    const isPressedAgain = name === this.current?.name;
    this.current = { name, time: timeStamp, isRepeat: Boolean(repeat), isPressedAgain, clicked };
  }

  /** Note which cards are on screen now. Call it after any change of the cards. */
  look() {
    const now = performance.now();
    const earlier = this.#onScreenSince;
    const onScreen = [...byId("cards").children].filter(onScreenTest());
    this.#onScreenSince = new Map(onScreen.map((card) => [card, earlier.get(card) ?? now]));
    for (const [card, since] of earlier) {
      if (now - since >= TIME_TO_CHECK_MANY) {
        this.#checked.add(card);
      }
    }
  }

  isOnScreen(card) {
    return this.#onScreenSince.has(card);
  }

  /** Note that the page has chosen another current card by itself, so that a key may be meant for the old. */
  noteSurprise() {
    this.#surprisedAt = performance.now();
  }

  /** Return whether the current gesture may label a card. If not, tell the user why. */
  mayLabel(card) {
    const refusal = this.#whyNotToLabel(card);
    const nothing = this.current.isRepeat ? "Nothing more" : "Nothing";
    showHint(refusal ? `${nothing} was labelled: ${refusal}.` : "");
    if (!refusal) {
      this.#labelledAt = this.current.time;
    }
    return !refusal;
  }

  #whyNotToLabel(card) {
    const { name, time, isRepeat, isPressedAgain, clicked } = this.current;
    if (isRepeat) {
      return name === POINTER ? "a double click counts once" : "a key that is held counts once";
    }
    const since = card === clicked?.card ? clicked.since : this.#onScreenSince.get(card);
    if (since === undefined) {
      return "the card is out of sight";
    }
    const timeToSee = isPressedAgain ? DOUBLE_PRESS : 0;
    if (time - since <= timeToSee || time - this.#surprisedAt <= TIME_TO_NOTICE) {
      return "this card had only just come up";
    }
    return "";
  }

  /** Return those of some cards that the current gesture may label all at once. */
  thoseChecked(cards) {
    const { time, isRepeat } = this.current;
    const hasShownLongEnough = (card) => time - this.#onScreenSince.get(card) >= TIME_TO_CHECK_MANY;
    const hasLeftTheScreen = (card) => !this.isOnScreen(card) && this.#checked.has(card);
    const checked = isRepeat
      ? []
      : cards.filter((card) => hasShownLongEnough(card) || hasLeftTheScreen(card));
    showHint(checked.length > 0 ? "" : "Nothing was labelled: these cards had only just come up.");
    return checked;
  }
}
