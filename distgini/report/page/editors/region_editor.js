// What the editors for boxes and for spans share. choose.js says what an editor has.
//
// A card shows its row's full label or else the prediction. Changes are saved only by Enter or its button,
// and until then they stay with the row, even if the page replaces its card. A card's state is:
//
//   card, id       the element, and the row's id
//   data           what report/region_editors.py has put on the card, or undefined if the row cannot be seen
//   edit           the `RegionEdit`, which has the regions on show
//   label          as the store has it
//   selected       what the keys act on, or undefined; each editor has its own kind
//
// An editor gives `start` its tools, which region_panel.js describes. It has the methods `drawContent(state)`,
// `giveClass(state, name)` and `whyNotToSave(state)`, and the text `nothing` for a label without a region.
// If it lists regions on buttons with a `data-position`, it has `selectListed(state, position)` too.

import { byId, currentCard, element, isBlind, setText, showHint } from "../dom.js";
import { ClassPicker } from "./class_picker.js";
import { beginsAName, digitKeys, isAName } from "./class_names.js";
import { RegionEdit } from "./region_edit.js";
import { findErrors, fullLabel, hasLapsed, isMistake, readLabel, summarize } from "./region_labels.js";
import {
  COLOURS,
  createButton,
  inColour,
  isToolOn,
  showUnsavedElsewhere,
  toolButtons,
} from "./region_panel.js";

const MOST_CLASSES_LISTED = 20; // of more, a card lists only those that its row has
const DIGITS = [..."0123456789"];

export class RegionEditor {
  keys = new Map();
  keysInEdit = new Map();
  classes;
  iou;
  giveLabel;
  mayChange;

  #picker;
  #tools; // in two lines: those that answer, and those that edit
  #states = new WeakMap(); // by card
  #unsaved = new Map(); // the states that have unsaved changes, by the row's id
  #isPressOnContent = false;

  constructor({ classes, iou }, giveLabel, mayChange) {
    Object.assign(this, { classes, iou, giveLabel, mayChange });
    const likeliest = () => (this.current ? this.#classesInRow(this.current) : []);
    this.#picker = new ClassPicker(classes, likeliest, (index) => this.#chooseClass(index));
    byId("drop-unsaved").addEventListener("click", () => this.#dropUnsavedElsewhere());
    byId("cards").addEventListener("pointerdown", ({ target }) => {
      this.#isPressOnContent = target.closest(".stage, .spans") !== null;
    });
    addEventListener("beforeunload", (event) => this.#unsaved.size > 0 && event.preventDefault());
  }

  /** Give the tools their keys. Of tools with the same key, the first that is on has it. */
  start(answerTools, editTools) {
    const drop = {
      name: "drop",
      key: "Escape",
      text: "Drop changes",
      run: (state) => state.edit.drop(),
      isShown: (state) => state.edit.isUnsaved,
    };
    this.#tools = [[...answerTools, drop], editTools];
    for (const [key, tools] of Map.groupBy(this.#tools.flat(), (tool) => tool.key)) {
      const toolFor = (state) => tools.find((tool) => isToolOn(tool, state));
      const run = (state) => toolFor(state).run(state);
      this.keys.set(key, this.action(run, toolFor));
    }
    this.keys.set("/", { run: () => this.type(""), isOn: () => this.current !== undefined });

    // A second press of Delete finds unsaved changes, and so does not clear the label.
    const mayClear = (state) => state.card.matches(".done") && !state.edit.isUnsaved && !state.selected;
    for (const key of ["Backspace", "Delete"]) {
      this.keysInEdit.set(
        key,
        this.action((state) => this.#clearLabel(state), mayClear),
      );
    }
    this.keys.set("Backspace", this.keys.get("Delete"));
    const deselect = (state) => Object.assign(state, { selected: undefined, isAdding: false });
    this.keysInEdit.set(
      "Escape",
      this.action(deselect, (state) => state.selected || state.isAdding),
    );
    for (const digit of DIGITS) {
      const classOf = (state) => this.#classesOnOffer(state).find(({ key }) => key === digit);
      this.keys.set(
        digit,
        this.action((state) => this.#chooseClass(classOf(state).index), classOf),
      );
    }
  }

  /** Return a key's action, as keyboard.js takes it, from functions of the current card's state. */
  action(run, isOn = () => true, repeats = false) {
    return {
      run: (isRepeat) => {
        const state = this.current;
        run(state, isRepeat);
        this.draw(state);
      },
      isOn: () => this.current !== undefined && Boolean(isOn(this.current)),
      repeats,
    };
  }

  /** The state of the current card, unless there is none or its row cannot be seen. */
  get current() {
    const state = currentCard() ? this.stateOf(currentCard()) : undefined;
    return state?.data ? state : undefined;
  }

  stateOf(card) {
    if (!this.#states.has(card)) {
      const id = card.querySelector(".id").title;
      const data = JSON.parse(card.dataset.regions) ?? undefined;
      const edit = this.#unsaved.get(id)?.edit ?? new RegionEdit();
      this.#states.set(card, { card, id, data, edit, classesSeen: new Set(), coloured: [] });
    }
    return this.#states.get(card);
  }

  /** Return the predicted regions of a card, unless they are hidden. */
  predictionOn(state) {
    return isBlind() ? undefined : state.data?.predicted;
  }

  /** Return the errors that a card's saved label shows, unless it is being changed or they are hidden. */
  errorsOn(state) {
    const { edit } = state;
    const predicted = this.predictionOn(state);
    const areKnown = predicted && edit.hasFullLabel && !edit.isUnsaved;
    return areKnown ? findErrors(predicted, edit.regions, this.iou) : undefined;
  }

  // Saving

  /** Without a prediction on show, Enter needs a change first. Otherwise it would say that there is nothing. */
  hasAnythingToSave(state) {
    return state.edit.isUnsaved || state.edit.hasFullLabel || this.predictionOn(state) !== undefined;
  }

  /** Save a label, which is by default the regions on show, unless something is left to do first. */
  save(state, label = fullLabel(state.edit.regions)) {
    const reason = this.whyNotToSave(state);
    if (reason) {
      showHint(`Nothing was saved. ${reason}`);
    } else {
      this.giveLabel(label);
    }
  }

  /** Return the tool that removes every region. */
  toolForNothing(text) {
    const run = (state) => {
      if (this.mayChange()) {
        state.edit.change([]);
        state.selected = undefined;
      }
    };
    return { name: "none", key: "n", text, run };
  }

  #clearLabel(state) {
    state.edit.forgetSaves();
    this.giveLabel(undefined);
  }

  #unsavedElsewhere() {
    return [...this.#unsaved.values()].filter(({ card }) => card !== currentCard());
  }

  #dropUnsavedElsewhere() {
    for (const state of this.#unsavedElsewhere()) {
      state.edit.drop();
      this.#drawCard(state);
    }
    this.refresh();
  }

  // What every editor has

  type(text) {
    if (this.current) {
      this.#picker.open(text);
    } else {
      showHint("This row cannot be seen here, so it cannot be labelled.");
    }
  }

  stopTyping() {
    this.#picker.close();
    const state = this.current; // which is about to be left
    if (state?.selected || state?.isAdding) {
      Object.assign(state, { selected: undefined, isAdding: false });
      this.#drawCard(state);
    }
  }

  beginsALabel(text) {
    return beginsAName(this.classes, text);
  }

  /** A class's name is no label by itself, but it goes to what is selected. */
  isALabel(text) {
    return Boolean(this.current?.selected) && isAName(this.classes, text);
  }

  /** A tap on the content scrolls its card into view, which may bring a button under the finger. */
  click(target) {
    const chosen = this.#isPressOnContent ? undefined : target.closest("button")?.dataset;
    const state = this.current;
    this.#isPressOnContent = false;
    if (chosen?.tool) {
      const tool = this.#tools.flat().find(({ name }) => name === chosen.tool);
      (tool.runByClick ?? tool.run)(state);
      this.draw(state);
    } else if (chosen?.give) {
      this.#chooseClass(Number(chosen.give));
    } else if (chosen?.other) {
      this.type("");
    } else if (chosen?.position) {
      this.selectListed(state, Number(chosen.position));
      this.draw(state);
    }
  }

  showLabel(card, label) {
    const state = this.stateOf(card);
    const mode = `${isBlind()} ${card.matches(".aside")}`;
    if (label === state.label && mode === state.mode) {
      return;
    }
    Object.assign(state, { label, mode, selected: undefined, isAdding: false });
    state.edit.noteLabel(label);
    state.edit.proposed = this.predictionOn(state) ?? [];
    const predicted = state.data?.predicted;
    state.isMistake = label !== undefined && predicted !== undefined && isMistake(label, predicted, this.iou);
    card.classList.toggle("mistake", state.isMistake);
    this.#drawCard(state);
  }

  isMistake(card, label) {
    this.showLabel(card, label); // so that the regions are matched only once for a label
    return this.stateOf(card).isMistake;
  }

  /** A card with unsaved changes has none, since those are saved only one row at a time. */
  labelOnShow(card) {
    const state = this.stateOf(card);
    const isAsPredicted = this.predictionOn(state) && !state.edit.isUnsaved && !state.selected;
    return isAsPredicted ? this.confirmation(state) : undefined;
  }

  describe(label) {
    return label;
  }

  applies(card, label) {
    const predicted = this.stateOf(card).data?.predicted;
    return predicted === undefined || !hasLapsed(label, predicted);
  }

  get hasUnsavedEdit() {
    return this.current?.edit.isUnsaved ?? false;
  }

  get canUndo() {
    return this.current?.edit.canUndo ?? false;
  }

  undo() {
    const state = this.current;
    state.edit.undo();
    state.selected = undefined;
    this.draw(state);
  }

  refresh() {
    showUnsavedElsewhere(this.#unsavedElsewhere().map(({ id }) => id));
  }

  // Classes

  /** Return the indexes of the classes that a card has shown, so that no button moves during an edit. */
  #classesInRow(state) {
    for (const region of state.edit.regions.filter((region) => region.class !== undefined)) {
      state.classesSeen.add(region.class);
    }
    const names = isBlind() ? new Set(state.edit.regions.map((region) => region.class)) : state.classesSeen;
    return [...names].map((name) => this.classes.indexOf(name)).filter((index) => index >= 0);
  }

  /** Return the `index` and any `key` of each class that has a button. */
  #classesOnOffer(state) {
    const areFew = this.classes.length <= MOST_CLASSES_LISTED;
    const indexes = areFew ? [...this.classes.keys()] : this.#classesInRow(state);
    const keys = this.classes.some((name) => /^\d/.test(name)) ? digitKeys(this.classes) : DIGITS;
    return indexes.map((index, place) => ({ index, key: keys[place] }));
  }

  /** With more classes than colours, each card hands them out anew, so that its own classes differ. */
  colourOf({ coloured }, name) {
    if (name === undefined || this.classes.length <= COLOURS) {
      return this.classes.indexOf(name);
    }
    return coloured.includes(name) ? coloured.indexOf(name) : coloured.push(name) - 1;
  }

  #chooseClass(index) {
    const state = this.current;
    if (state) {
      this.giveClass(state, this.classes[index]);
      this.draw(state);
    }
  }

  // Drawing

  /** Draw a card after the user has acted on it, and tell the page. */
  draw(state, { becomesCurrent = false } = {}) {
    this.#drawCard(state);
    state.card.dispatchEvent(new CustomEvent("edit", { bubbles: true, detail: { becomesCurrent } }));
  }

  #drawCard(state) {
    const { card, edit } = state;
    if (edit.isUnsaved) {
      this.#unsaved.set(state.id, state);
    } else if (this.#unsaved.get(state.id)?.edit === edit) {
      this.#unsaved.delete(state.id);
    }
    card.classList.toggle("unsaved", edit.isUnsaved);
    if (!card.matches(".aside")) {
      setText(card.querySelector(".label"), this.#labelInWords(state));
    }
    if (state.data) {
      const [answers, edits] = this.#tools.map((tools) => toolButtons(tools, state));
      const lines = { answers, edits, classes: this.#classButtons(state) };
      const children = Object.entries(lines).map(([name, buttons]) => element("div", name, ...buttons));
      card.querySelector(".tools").replaceChildren(...children);
      this.drawContent(state);
    }
  }

  #classButtons(state) {
    const buttons = this.#classesOnOffer(state).map(({ index, key }) =>
      inColour(
        createButton(this.classes[index], key, { give: index }),
        this.colourOf(state, this.classes[index]),
      ),
    );
    const hasAll = buttons.length === this.classes.length;
    return hasAll ? buttons : [...buttons, createButton("Other class", "/", { other: "class" })];
  }

  #labelInWords(state) {
    const { regions, verdict } = readLabel(state.label);
    if (!regions) {
      return { right: "right", wrong: "wrong", hidden: "a verdict on the prediction" }[verdict] ?? "";
    }
    const counts = Object.entries(this.errorsOn(state) ?? {}).filter(([, errors]) => errors.length > 0);
    const errors = counts.map(([kind, { length }]) => `${length} ${kind}`).join(", ");
    return [summarize(regions) || this.nothing, errors].filter(Boolean).join(" · ");
  }
}
