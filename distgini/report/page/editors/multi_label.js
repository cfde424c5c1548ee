// The editor for any number of classes a row. choose.js says what an editor has.
//
// A label is the ascending list of its classes' indexes in JSON, such as "[0,3]". A card starts with the
// predicted classes ticked. Keys and clicks change its ticks, and only Enter or its button saves them.

import { byId, currentCard, element, isBlind, setText } from "../dom.js";
import { ClassPicker } from "./class_picker.js";
import { beginsAName, digitKeys, isAName } from "./class_names.js";

const DOUBTFUL_SHOWN = 6; // of many classes, a card lists so many beside those that are ticked
const KEYS_BY_PLACE = [..."123456789"];

function asLabel(indexes) {
  return JSON.stringify([...indexes].sort((one, other) => one - other));
}

function numbersIn(text) {
  return text ? text.split(",").map(Number) : [];
}

/** Return the label that the model predicts for a card, unless that is hidden or not known. */
function visiblePrediction(card) {
  return (!isBlind() && card.dataset.predicted) || undefined;
}

/** Return the classes of a card whose decisions are likeliest to be wrong, the most doubtful first. */
function doubtfulClasses(card) {
  return card && !isBlind() ? numbersIn(card.dataset.classes) : [];
}

/** What a card shows, beyond what the store knows. */
class CardState {
  label; // as the store has it
  isAside = false;
  draft; // the label that the ticks make, while it is not saved
  added = new Set(); // the classes that have been ticked, which stay listed so that no line moves
  listed = [];
  drawn; // all that the card was last drawn from
}

export class MultiLabelEditor {
  keys;
  #classes;
  #giveLabel;
  #mayChange;
  #picker;
  #keysByClass; // empty if there are too many classes for a key each
  #hasKeysByPlace;
  #isRemoving = false; // whether the picker unticks its class
  #states = new WeakMap(); // by card

  constructor({ classes }, giveLabel, mayChange) {
    this.#classes = classes;
    this.#giveLabel = giveLabel;
    this.#mayChange = mayChange;
    this.#keysByClass = digitKeys(classes);
    this.#hasKeysByPlace = this.#keysByClass.length === 0 && !classes.some((name) => /^\d/.test(name));

    const offered = () => (this.#isRemoving ? this.#ticked(currentCard()) : doubtfulClasses(currentCard()));
    this.#picker = new ClassPicker(classes, offered, (index) => this.#pick(index));
    byId("typed").addEventListener("pointerdown", () => this.#setRemoving(false));

    const clear = { run: () => giveLabel(undefined), isOn: () => currentCard()?.matches(".done") };
    this.keys = new Map([
      ["Enter", { run: () => this.#save(), isOn: () => this.#canSave(currentCard()) }],
      ["n", { run: () => this.#setTicks([]) }],
      ["Escape", { run: () => this.#dropDraft(), isOn: () => currentCard()?.matches(".unsaved") }],
      ["Backspace", clear],
      ["Delete", clear],
      ["/", { run: () => this.type("") }],
      ["-", { run: () => this.#typeToRemove() }],
    ]);
    this.#addDigitKeys();
  }

  type(text) {
    this.#setRemoving(false);
    this.#picker.open(text);
  }

  stopTyping() {
    this.#setRemoving(false);
    this.#picker.close();
  }

  beginsALabel(text) {
    return beginsAName(this.#classes, text);
  }

  isALabel(text) {
    return isAName(this.#classes, text);
  }

  click(target) {
    const button = target.closest("button");
    if (button?.dataset.toggle) {
      this.#toggle(Number(button.dataset.toggle));
    } else if (button) {
      this.#save();
    }
  }

  showLabel(card, label) {
    const state = this.#stateOf(card);
    const isAside = card.matches(".aside");
    if (label !== state.label || isAside !== state.isAside) {
      // After an undo or a lost save, the ticks stay as they were, to be corrected or saved again.
      state.draft = label === undefined && !isAside ? state.label : undefined;
      Object.assign(state, { label, isAside });
    }
    card.classList.toggle("mistake", label !== undefined && this.isMistake(card, label));
    setText(card.querySelector(".label"), label === undefined ? "" : this.#inWords(label));
    this.#draw(card);
  }

  isMistake(card, label) {
    return Boolean(card.dataset.predicted) && label !== card.dataset.predicted;
  }

  labelOnShow(card) {
    const { draft, label } = this.#stateOf(card);
    return draft ?? label ?? visiblePrediction(card);
  }

  /** Return a list in JSON, which no class's name can make ambiguous. */
  describe(label) {
    return JSON.stringify(this.#namesIn(label));
  }

  #namesIn(label) {
    return JSON.parse(label).map((index) => this.#classes[index]);
  }

  #inWords(label) {
    return this.#namesIn(label).join(", ") || "(none)";
  }

  // The ticks

  #stateOf(card) {
    if (!this.#states.has(card)) {
      this.#states.set(card, new CardState());
    }
    return this.#states.get(card);
  }

  #ticked(card) {
    return JSON.parse(this.labelOnShow(card) ?? "[]");
  }

  /** Without a prediction on show, Enter needs a tick or `n` first. Otherwise it would save "no class". */
  #canSave(card) {
    return card !== null && this.labelOnShow(card) !== undefined;
  }

  #save() {
    const card = currentCard();
    if (this.#canSave(card)) {
      this.#giveLabel(this.labelOnShow(card));
    }
  }

  #setTicks(indexes) {
    if (this.#mayChange()) {
      this.#stateOf(currentCard()).draft = asLabel(indexes);
      this.#draw(currentCard());
    }
  }

  #setTick(index, isTicked) {
    const others = this.#ticked(currentCard()).filter((other) => other !== index);
    this.#setTicks(isTicked ? [...others, index] : others);
  }

  #toggle(index) {
    this.#setTick(index, !this.#ticked(currentCard()).includes(index));
  }

  #dropDraft() {
    this.#stateOf(currentCard()).draft = undefined;
    this.#draw(currentCard());
  }

  // The picker ticks its class, even one that is ticked already: whoever types "cat" means that it is one.

  #pick(index) {
    this.#setTick(index, !this.#isRemoving);
    this.#setRemoving(false);
  }

  #typeToRemove() {
    this.#setRemoving(true);
    this.#picker.open("");
  }

  #setRemoving(isRemoving) {
    this.#isRemoving = isRemoving;
    byId("typed").placeholder = isRemoving ? "Type a class to untick" : "Type a class";
  }

  #addDigitKeys() {
    for (const [index, key] of this.#keysByClass.entries()) {
      this.keys.set(key, { run: () => this.#toggle(index) });
    }
    for (const [place, key] of this.#hasKeysByPlace ? KEYS_BY_PLACE.entries() : []) {
      const classAt = () => currentCard() && this.#stateOf(currentCard()).listed[place];
      this.keys.set(key, { run: () => this.#toggle(classAt()), isOn: () => Number.isInteger(classAt()) });
    }
    byId("digits").hidden = this.#keysByClass.length === 0 && !this.#hasKeysByPlace;
  }

  // Drawing

  /** List the doubtful classes first, then the predicted and the ticked ones, and all others if they are few. */
  #classesToList(card) {
    const predicted = JSON.parse(visiblePrediction(card) ?? "[]");
    const { added } = this.#stateOf(card);
    for (const index of this.#ticked(card).filter((index) => !predicted.includes(index))) {
      added.add(index);
    }
    const isFew = this.#keysByClass.length > 0;
    const doubtful = doubtfulClasses(card).slice(0, isFew ? undefined : DOUBTFUL_SHOWN);
    return [...new Set([...doubtful, ...predicted, ...(isFew ? this.#classes.keys() : added)])];
  }

  #draw(card) {
    const state = this.#stateOf(card);
    const isUnsaved = state.draft !== undefined && state.draft !== (state.label ?? visiblePrediction(card));
    const source = JSON.stringify([this.labelOnShow(card), isUnsaved, isBlind()]);
    if (source === state.drawn) {
      return;
    }
    state.drawn = source;
    state.listed = this.#classesToList(card);
    card.classList.toggle("unsaved", isUnsaved);

    const save = element("button", "", isUnsaved ? "Not saved yet: save these" : "Save these");
    Object.assign(save, { type: "button", className: "save", tabIndex: -1, disabled: !this.#canSave(card) });
    const toggles = state.listed.map((index, place) => this.#createToggle(card, index, place));
    card.querySelector(".toggles").replaceChildren(...toggles, save);
  }

  #createToggle(card, index, place) {
    const toggle = element("button", "");
    Object.assign(toggle, { type: "button", role: "checkbox", tabIndex: -1 });
    toggle.dataset.toggle = index;
    toggle.ariaChecked = this.#ticked(card).includes(index);

    const isPredicted = JSON.parse(visiblePrediction(card) ?? "[]").includes(index);
    const key = this.#hasKeysByPlace ? KEYS_BY_PLACE[place] : this.#keysByClass[index];
    const percent = numbersIn(card.dataset.percents)[doubtfulClasses(card).indexOf(index)];
    toggle.append(element(isPredicted ? "b" : "span", "", this.#classes[index]));
    toggle.append(percent === undefined ? "" : `${percent}%`, key ? element("kbd", "", key) : "");
    return toggle;
  }
}
