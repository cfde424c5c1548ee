// Tells shortcuts from typing. A word goes to the editor, although some of its letters are shortcuts.
//
// So a letter acts only after a short pause, in which no other character has followed it. An action is
// `{ run, isOn }`. Without `isOn`, it is on whenever a card is in view. An action that `repeats` also runs
// while its key is held, and one that `needsNoCard` also while no card is in view. A key's name may
// begin with "Shift+", and `run` is told whether the key is being held.

import { byId, showHint } from "./dom.js";

const PAUSE = 300; // milliseconds
const PAUSE_IF_A_LABEL_BEGINS_SO = 900;

function isCharacter(key) {
  return [...key].length === 1;
}

function isLetter(key) {
  return /^\p{L}$/u.test(key);
}

/** Return whether a key belongs to the browser, to a field, or to a control that has the focus. */
function isForSomethingElse(event) {
  const { key, target } = event;
  const isCommand = (event.ctrlKey || event.metaKey || event.altKey) && !event.getModifierState("AltGraph");
  if (isCommand || event.defaultPrevented || target.matches("input, select, textarea")) {
    return true;
  }
  if (target === document.body || target.closest(".card")) {
    return false;
  }
  const isPress = key === "Enter" || key === " ";
  return isPress || (!isCharacter(key) && !byId("queue").contains(target));
}

export class Keyboard {
  #actions;
  #editor;
  #gestures;
  #view;
  #waiting; // the letter whose pause is not over, with its gesture and its timer
  #lastIgnoredAt = -Infinity; // when a character was typed that nothing took

  /** `actions` is a map from keys. */
  constructor(actions, editor, gestures, view) {
    this.#actions = actions;
    this.#editor = editor;
    this.#gestures = gestures;
    this.#view = view;
    document.addEventListener("keydown", (event) => this.#press(event));
    document.addEventListener("pointerdown", () => this.#runWaitingLetter());
  }

  #actionOf(key) {
    const inEdit = this.#editor.keysInEdit?.get(key);
    return inEdit?.isOn() ? inEdit : this.#actions.get(key);
  }

  #nameOf({ key, shiftKey }) {
    const withShift = `Shift+${key}`;
    const isKnown = this.#actions.has(withShift) || this.#editor.keysInEdit?.has(withShift);
    return shiftKey && isKnown ? withShift : key;
  }

  /** Return whether a key is a shortcut now. One that is itself a label never is. */
  isOn(key, hasCard) {
    const action = this.#actionOf(key);
    const isLabel = isLetter(key) && this.#editor.isALabel(key);
    return Boolean(action && !isLabel && (action.isOn ? action.isOn() : hasCard));
  }

  #press(event) {
    const key = this.#nameOf(event);
    if (byId("queue").hidden || key === "Shift" || isForSomethingElse(event)) {
      return;
    }
    if (this.#waiting && (event.repeat || this.#continuesAWord(key))) {
      event.preventDefault();
      return;
    }
    const hasCard = this.#view.selectCardInView();
    const action = this.#actionOf(key);
    const isInIgnoredWord = isCharacter(key) && event.timeStamp - this.#lastIgnoredAt < PAUSE;
    const isOn = this.isOn(key, hasCard) && (hasCard || action.needsNoCard) && !isInIgnoredWord;
    if (isOn) {
      event.preventDefault();
      this.#start(key, action, event.repeat);
    } else if (hasCard && isCharacter(key) && key !== " ") {
      event.preventDefault();
      this.#editor.type(key);
    } else if (hasCard && (key === "Dead" || key === "Process")) {
      this.#editor.type(""); // an accent or an input method has begun a character
    } else if (isCharacter(key) && key !== " ") {
      this.#lastIgnoredAt = event.timeStamp;
      showHint("Keys act only on a card in view.");
    }
  }

  #start(key, action, isRepeat) {
    if (isRepeat && !action.repeats) {
      return;
    }
    if (!isLetter(key)) {
      action.run(isRepeat);
      return;
    }
    const pause = this.#editor.beginsALabel(key) ? PAUSE_IF_A_LABEL_BEGINS_SO : PAUSE;
    const timer = setTimeout(() => this.#runWaitingLetter(), pause);
    this.#waiting = { key, timer, gesture: this.#gestures.current };
  }

  /** Settle the waiting letter by the key that has followed it. Return whether that key is used up. */
  #continuesAWord(key) {
    const letter = this.#waiting.key;
    const isPressedAgain = key === letter && !this.#editor.beginsALabel(letter + key);
    if (isCharacter(key) && !isPressedAgain) {
      this.#typeInstead(letter + key);
    } else if (key === "Enter" && this.#editor.beginsALabel(letter)) {
      this.#typeInstead(letter);
    } else if (key === "Backspace" || key === "Escape") {
      this.#takeWaitingLetter();
    } else {
      this.#runWaitingLetter();
      return false;
    }
    return true;
  }

  #typeInstead(text) {
    this.#takeWaitingLetter();
    if (this.#view.selectCardInView()) {
      this.#editor.type(text);
    } else {
      this.#lastIgnoredAt = performance.now();
    }
  }

  #takeWaitingLetter() {
    const waiting = this.#waiting;
    clearTimeout(waiting?.timer);
    this.#waiting = undefined;
    return waiting;
  }

  #runWaitingLetter() {
    const waiting = this.#takeWaitingLetter();
    if (waiting && this.isOn(waiting.key, this.#view.isCurrentInView())) {
      const latest = this.#gestures.current;
      this.#gestures.current = waiting.gesture;
      this.#actionOf(waiting.key).run();
      this.#gestures.current = latest;
    }
  }
}
