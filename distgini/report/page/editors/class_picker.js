// The field in which a class is found by typing a part of its name, and the list of matches below it.

import { byId, focusCurrentCard, runKey } from "../dom.js";
import { findClasses } from "./class_names.js";

export class ClassPicker {
  #field = byId("typed");
  #classes;
  #likeliest;
  #onPick;
  #matches = []; // indexes of classes
  #highlighted = 0; // a position among the matches

  /** `likeliest()` returns the classes to offer first, and `onPick` gets the index of the chosen one. */
  constructor(classes, likeliest, onPick) {
    this.#classes = classes;
    this.#likeliest = likeliest;
    this.#onPick = onPick;
    const actions = new Map([
      ["Enter", () => this.#pick(this.#matches[this.#highlighted])],
      ["ArrowDown", () => this.#highlight(this.#highlighted + 1)],
      ["ArrowUp", () => this.#highlight(this.#highlighted - 1)],
      ["Escape", () => this.#cancel()],
    ]);
    this.#field.addEventListener("keydown", (event) => runKey(event, actions));
    this.#field.addEventListener("input", () => this.#search());
    this.#field.addEventListener("focus", () => this.#search());
    this.#field.addEventListener("blur", () => this.#offer([]));
  }

  open() {
    this.#field.focus();
  }

  #cancel() {
    this.#field.blur();
    focusCurrentCard();
  }

  #search() {
    this.#offer(findClasses(this.#classes, this.#field.value, this.#likeliest()));
  }

  #offer(matches) {
    this.#matches = matches;
    this.#field.ariaExpanded = matches.length > 0;
    this.#highlight(0);
  }

  #highlight(position) {
    this.#highlighted = Math.max(0, Math.min(position, this.#matches.length - 1));
    const options = this.#matches.map((index) => this.#createOption(index));
    byId("matches").replaceChildren(...options);
  }

  #createOption(index) {
    const option = document.createElement("li");
    option.textContent = this.#classes[index];
    option.role = "option";
    option.ariaSelected = index === this.#matches[this.#highlighted];
    // A click would come too late: by then the field has lost the focus, and the list is gone.
    option.addEventListener("mousedown", (event) => {
      event.preventDefault();
      this.#pick(index);
    });
    return option;
  }

  /** Choose a class. Without one, tell the user that nothing matches, and stay in the field. */
  #pick(index) {
    this.#field.setCustomValidity(index === undefined ? "No class has such a name." : "");
    if (!this.#field.reportValidity()) {
      return;
    }
    this.#field.value = "";
    this.#field.blur();
    this.#onPick(index);
  }
}
