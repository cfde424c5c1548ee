// The editor for one class a row. A label is the index of a class. choose.js says what an editor has.

import { byId, currentCard, isBlind, setText } from "../dom.js";
import { ClassPicker } from "./class_picker.js";
import { digitKeys, hasNumberAsName } from "./class_names.js";

/** Return the classes that the model finds likeliest for a card, its prediction first. */
function likeliestClasses(card) {
  const listed = card?.dataset.classes;
  return listed ? listed.split(",").map(Number) : [];
}

/** Return the current card's likeliest classes, or none while the predictions are hidden. */
function suggestedClasses() {
  return isBlind() ? [] : likeliestClasses(currentCard());
}

export class SingleLabelEditor {
  keys;
  #classes;
  #giveLabel;

  constructor({ classes }, giveLabel) {
    this.#classes = classes;
    this.#giveLabel = giveLabel;
    const picker = new ClassPicker(classes, suggestedClasses, giveLabel);
    this.keys = new Map([
      ["Enter", () => this.#giveSuggestion(0)],
      ["r", () => this.#giveSuggestion(1)],
      ["Backspace", () => giveLabel(undefined)],
      ["Delete", () => giveLabel(undefined)],
      ["/", () => picker.open()],
    ]);
    this.#addDigitKeys();
  }

  click(target) {
    const button = target.closest("button");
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
    return label !== this.predictedLabel(card);
  }

  predictedLabel(card) {
    return likeliestClasses(card)[0];
  }

  describe(label) {
    return this.#classes[label];
  }

  /** Label the current row with the model's first choice for place 0, or with its runner-up for 1. */
  #giveSuggestion(place) {
    const suggested = suggestedClasses();
    if (place < suggested.length) {
      this.#giveLabel(suggested[place]);
    }
  }

  /** Give each class a key, if there are few enough, and show the hints that apply. */
  #addDigitKeys() {
    const keys = digitKeys(this.#classes);
    for (const [label, key] of keys.entries()) {
      this.keys.set(key, () => this.#giveLabel(label));
    }
    byId("digits").hidden = keys.length === 0;

    const needsLegend = keys.length > 0 && !hasNumberAsName(this.#classes);
    byId("numbering").hidden = !needsLegend;
    if (needsLegend) {
      const entries = this.#classes.map((name, label) => `${keys[label]} ${name}`);
      byId("numbering").textContent = entries.join(" · ");
    }
  }
}
