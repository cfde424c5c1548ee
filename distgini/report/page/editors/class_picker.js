// The field in which a class is found by typing a part of its name, and the list of matches below it.

import { byId, focusCurrentCard } from "../dom.js";
import { findClasses } from "./class_names.js";

const OPTIONS_AT_ONCE = 100; // further ones are added as the list is scrolled

export class ClassPicker {
  #field = byId("typed");
  #list = byId("matches");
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
    this.#field.addEventListener("keydown", (event) => this.#pressKey(event));
    this.#field.addEventListener("input", () => this.#search());
    this.#field.addEventListener("focus", () => this.#search());
    this.#field.addEventListener("blur", () => this.#offer([]));
    // A click would come too late: by then the field has lost the focus, and the list is gone.
    this.#list.addEventListener("mousedown", (event) => {
      event.preventDefault();
      if (event.target.role === "option" && event.button === 0) {
        this.#pick(this.#matches[[...this.#list.children].indexOf(event.target)]);
      }
    });
    this.#list.addEventListener("scroll", () => {
      const isNearTheEnd = this.#list.scrollTop + 2 * this.#list.clientHeight > this.#list.scrollHeight;
      if (isNearTheEnd) {
        this.#addOptions();
      }
    });
  }

  open(text) {
    this.#field.value = text;
    this.#field.focus();
  }

  close() {
    this.#field.value = "";
    this.#field.blur();
  }

  #pressKey(event) {
    const actions = {
      Enter: () => event.repeat || this.#pick(this.#matches[this.#highlighted]),
      ArrowDown: () => this.#highlight(this.#highlighted + 1),
      ArrowUp: () => this.#highlight(this.#highlighted - 1),
      Escape: () => {
        this.close();
        focusCurrentCard();
      },
    };
    // In an input method, such as one for Japanese, Enter only ends the word.
    if (Object.hasOwn(actions, event.key) && !event.isComposing) {
      event.preventDefault();
      actions[event.key]();
    }
  }

  #search() {
    this.#field.setCustomValidity("");
    this.#offer(findClasses(this.#classes, this.#field.value, this.#likeliest()));
  }

  #offer(matches) {
    this.#matches = matches;
    this.#field.ariaExpanded = matches.length > 0;
    this.#list.replaceChildren();
    this.#highlight(0);
  }

  #addOptions() {
    const start = this.#list.children.length;
    for (const index of this.#matches.slice(start, start + OPTIONS_AT_ONCE)) {
      const option = document.createElement("li");
      option.id = `match-${index}`;
      option.textContent = this.#classes[index];
      option.role = "option";
      this.#list.append(option);
    }
  }

  #highlight(position) {
    this.#list.querySelector("[aria-selected]")?.removeAttribute("aria-selected");
    this.#highlighted = Math.max(0, Math.min(position, this.#matches.length - 1));
    if (this.#highlighted >= this.#list.children.length) {
      this.#addOptions();
    }
    const option = this.#list.children[this.#highlighted];
    option?.setAttribute("aria-selected", "true");
    option?.scrollIntoView({ block: "nearest" });
    this.#field.setAttribute("aria-activedescendant", option?.id ?? "");
  }

  /** Choose a class. Without one, tell the user that nothing matches, and stay in the field. */
  #pick(index) {
    if (index === undefined) {
      this.#field.setCustomValidity("No class has such a name. Escape leaves this field.");
      this.#field.reportValidity();
      return;
    }
    this.close();
    this.#onPick(index);
    focusCurrentCard();
  }
}
