// The editor for one class a row. A label is the index of a class. choose.js says what an editor has.

import { byId, currentCard, isBlind, setText } from "../dom.js";
import { ClassPicker } from "./class_picker.js";
import { beginsAName, digitKeys, hasNumberAsName, isAName } from "./class_names.js";

/** Return the classes that the model finds likeliest for a card, its prediction first. */
function likeliestClasses(card) {
  const listed = card?.dataset.classes;
  return listed ? listed.split(",").map(Number) : [];
}

/** Return the current card's likeliest classes, or none while the predictions are hidden. */
function suggestedClasses() {
  return isBlind() ? [] : likeliestClasses(currentCard());
}

function legendEntry(key, name) {
  const entry = document.createElement("span");
  const shownKey = document.createElement("kbd");
  shownKey.textContent = key;
  entry.append(shownKey, ` ${name}`);
  return entry;
}

export class SingleLabelEditor {
  keys;
  #classes;
  #giveLabel;
  #picker;

  constructor({ classes }, giveLabel) {
    this.#classes = classes;
    this.#giveLabel = giveLabel;
    this.#picker = new ClassPicker(classes, suggestedClasses, giveLabel);
    const clear = { run: () => giveLabel(undefined), isOn: () => currentCard()?.matches(".done") };
    this.keys = new Map([
      ["Enter", this.#suggestion(0)],
      ["r", this.#suggestion(1)],
      ["Backspace", clear],
      ["Delete", clear],
      ["/", { run: () => this.type("") }],
    ]);
    this.#addDigitKeys();
  }

  type(text) {
    this.#picker.open(text);
  }

  stopTyping() {
    this.#picker.close();
  }

  beginsALabel(text) {
    return beginsAName(this.#classes, text);
  }

  isALabel(text) {
    return isAName(this.#classes, text);
  }

  click(target) {
    const button = target.closest("button[data-class]");
    if (button) {
      this.#giveLabel(Number(button.dataset.class));
    }
  }

  showLabel(card, label) {
    const hasLabel = label !== undefined;
    card.classList.toggle("mistake", hasLabel && this.isMistake(card, label));
    setText(card.querySelector(".label"), hasLabel ? this.describe(label) : "");
  }

  isMistake(card, label) {
    const predicted = this.labelOnShow(card);
    return predicted !== undefined && label !== predicted;
  }

  labelOnShow(card) {
    return likeliestClasses(card)[0];
  }

  describe(label) {
    return this.#classes[label];
  }

  /** Return the action that gives the model's first choice for place 0, or its runner-up for 1. */
  #suggestion(place) {
    return {
      run: () => this.#giveLabel(suggestedClasses()[place]),
      isOn: () => place < suggestedClasses().length,
    };
  }

  /** Give each class a key, if there are few enough, and show the hints that apply. */
  #addDigitKeys() {
    const keys = digitKeys(this.#classes);
    for (const [label, key] of keys.entries()) {
      this.keys.set(key, { run: () => this.#giveLabel(label) });
    }
    byId("digits").hidden = keys.length === 0;
    const sorted = keys.toSorted();
    byId("digits").querySelector("kbd").textContent = `${sorted.at(0)}–${sorted.at(-1)}`;

    const needsLegend = keys.length > 0 && !hasNumberAsName(this.#classes);
    byId("numbering").hidden = !needsLegend;
    if (needsLegend) {
      byId("numbering").replaceChildren(
        ...this.#classes.map((name, label) => legendEntry(keys[label], name)),
      );
    }
  }
}
