// The editor for a detector's boxes. region_editor.js has what it shares with the one for spans.
//
// Without a change, Enter and x give a verdict on the prediction. A faint box is one whose score is under
// the threshold. A card's `selected` is one of its regions or faint boxes, and its state also has:
//
//   picture        the `BoxPicture`
//   nFaint         how many of the faint boxes are shown
//   isAdding       whether the next drag draws a box, wherever it begins
//   drag           the `box` that is being dragged, and the `region` that it is to replace, if any

import { showHint } from "../dom.js";
import { ALL_EDGES, boxAround, centreOf, dragged, FAR_EDGES } from "./box_geometry.js";
import { BoxPicture, MOST_ZOOM } from "./box_picture.js";
import { BoxPointer } from "./box_pointer.js";
import { RegionEditor } from "./region_editor.js";
import { findErrors, RIGHT, verdictOn, WRONG } from "./region_labels.js";
import { createButton, inColour } from "./region_panel.js";

const FAINT_AT_FIRST = 10;
const FLAGS = ["crowd", "difficult"];
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

// In pixels of the screen, so that zooming in makes a step finer.
const STEP = 3;
const STEP_WHILE_HELD = 8;
const PAN = 80;
const NEW_SIDE = 80;

function identity(region) {
  return JSON.stringify([region.class, region.box]);
}

function nameOf(region) {
  const flags = FLAGS.filter((flag) => region[flag]).map((flag) => `(${flag})`);
  return [region.class ?? "which class?", ...flags].join(" ");
}

function hasBox(state) {
  return state.edit.regions.includes(state.selected);
}

export class BoxEditor extends RegionEditor {
  nothing = "no objects";

  #lastClass; // that was chosen, and that a new box gets

  constructor(data, giveLabel, mayChange) {
    super(data, giveLabel, mayChange);
    this.#lastClass = this.classes.length === 1 ? this.classes[0] : undefined;
    this.start(this.#answerTools(), this.#editTools());
    this.#addArrows();
    this.keys.set(
      ".",
      this.action((state) => this.#selectNext(state, 1), undefined, true),
    );
    this.keys.set(
      ",",
      this.action((state) => this.#selectNext(state, -1), undefined, true),
    );
    const explain = () => showHint("These are your own boxes, and not the model’s. Enter saves them.");
    const showsOwnBoxes = ({ edit }) => edit.isUnsaved || edit.hasFullLabel;
    this.keysInEdit.set("x", this.action(explain, showsOwnBoxes));
    new BoxPointer(this);
  }

  // Answering

  /** Return whether a card shows the prediction itself, so that a verdict can be given. */
  #showsPrediction(state) {
    return this.predictionOn(state) !== undefined && !state.edit.isUnsaved && !state.edit.hasFullLabel;
  }

  #answerTools() {
    const isShown = (state) => this.#showsPrediction(state);
    const save = (state) => this.save(state);
    return [
      {
        name: "right",
        key: "Enter",
        text: "Right",
        run: (state) => this.save(state, this.confirmation(state)),
        isShown,
      },
      { name: "wrong", key: "x", text: "Wrong", run: (state) => this.#sayWrong(state), isShown },
      {
        name: "save",
        key: "Enter",
        text: (state) => (state.edit.isUnsaved ? "Save changes" : "Save these boxes"),
        run: save,
        isOn: (state) => this.hasAnythingToSave(state),
        isShown: (state) => !isShown(state),
      },
    ];
  }

  confirmation(state) {
    return verdictOn(state.data.predicted, RIGHT);
  }

  #sayWrong(state) {
    const label = verdictOn(state.data.predicted, WRONG);
    this.giveLabel(label);
    if (state.label === label && state.card.querySelector(".random")) {
      showHint("Saved. That was a random row: undo and correct it, and it tells precision and recall too.");
    }
  }

  whyNotToSave(state) {
    const withoutClass = state.edit.regions.find((region) => region.class === undefined);
    if (withoutClass) {
      state.selected = withoutClass;
      return "Give the new box a class first.";
    }
    return this.#isFaintSelected(state) ? "Take the faint box as true with +, or leave it with Escape." : "";
  }

  // Editing

  #editTools() {
    const isFaint = (state) => this.#isFaintSelected(state);
    const flagTools = FLAGS.map((flag) => ({
      name: flag,
      key: flag === "crowd" ? "*" : "!",
      text: (state) => `${hasBox(state) && state.selected[flag] ? "Not" : "Mark"} ${flag}`,
      run: (state) => this.#toggleFlag(state, flag),
      isOn: hasBox,
    }));
    return [
      {
        name: "take",
        key: "+",
        text: "Take as true",
        run: (state) => this.#take(state, state.selected),
        isShown: isFaint,
      },
      {
        name: "add",
        key: "+",
        text: (state) => (state.isAdding ? "Now drag" : "Add a box"),
        run: (state) => this.mayChange() && this.addBoxAround(state, state.picture.centre),
        runByClick: (state) => Object.assign(state, { isAdding: !state.isAdding, selected: undefined }),
        isShown: (state) => !isFaint(state),
      },
      {
        name: "delete",
        key: "Delete",
        text: "Delete box",
        run: (state) => this.#delete(state),
        isOn: hasBox,
      },
      {
        name: "faint",
        key: "f",
        text: (state) => this.#nextFaint(state).text,
        run: (state) => this.#showFaint(state, this.#nextFaint(state).count),
        isOn: (state) => this.predictionOn(state) !== undefined && state.data.faint?.length > 0,
      },
      this.toolForNothing("No objects"),
      {
        name: "zoom-in",
        key: "]",
        text: "Zoom in",
        run: (state) => this.#zoom(state, 2),
        isOn: (state) => state.picture.zoom < MOST_ZOOM,
      },
      {
        name: "zoom-out",
        key: "[",
        text: "Zoom out",
        run: (state) => this.#zoom(state, 1 / 2),
        isOn: (state) => state.picture.zoom > 1,
      },
      ...flagTools,
      {
        name: "full",
        key: "Shift+Enter",
        text: "Save as a full label",
        run: (state) => this.save(state),
        isOn: (state) => this.hasAnythingToSave(state),
      },
      {
        name: "truth",
        key: "t",
        text: (state) => (state.hidesTruth ? "Show the truth" : "Hide the truth"),
        run: (state) => Object.assign(state, { hidesTruth: !state.hidesTruth }),
        isShown: (state) => state.data.truth !== undefined,
      },
    ];
  }

  /** The arrows move the selected box, and with Shift its right and bottom edges. Or they pan a zoom. */
  #addArrows() {
    for (const [key, direction] of Object.entries(ARROWS)) {
      const resize = (state, isRepeat) => this.#nudge(state, FAR_EDGES, direction, isRepeat);
      const moveOrPan = (state, isRepeat) => {
        if (hasBox(state)) {
          this.#nudge(state, ALL_EDGES, direction, isRepeat);
        } else {
          state.picture.pan(...direction.map((sign) => sign * PAN));
        }
      };
      this.keysInEdit.set(
        key,
        this.action(moveOrPan, (state) => state.selected || state.picture.zoom > 1, true),
      );
      this.keysInEdit.set(`Shift+${key}`, this.action(resize, hasBox, true));
    }
  }

  #nudge(state, edges, direction, isRepeat) {
    const length = (isRepeat ? STEP_WHILE_HELD : STEP) * state.picture.pixel;
    const shift = direction.map((sign) => sign * length);
    const box = dragged(state.selected.box, edges, shift, state.data.size);
    // A key that is held makes one step for undo.
    this.reshape(state, state.selected, box, isRepeat && state.selected === state.lastNudged);
    state.lastNudged = state.selected;
    state.picture.reveal(edges === FAR_EDGES ? box.slice(2) : centreOf(box));
  }

  #replace(state, old, region, isContinued) {
    state.selected = old;
    if (JSON.stringify(region) !== JSON.stringify(old)) {
      state.edit.replace(old, region, isContinued);
      state.selected = region;
    }
  }

  reshape(state, region, box, isContinued = false) {
    this.#replace(state, region, { ...region, box }, isContinued);
  }

  #take(state, region) {
    state.edit.change([...state.edit.regions, region]);
    Object.assign(state, { selected: region, isAdding: false });
  }

  addBox(state, box) {
    this.#take(state, { class: this.#lastClass, box });
  }

  addBoxAround(state, point) {
    this.addBox(state, boxAround(point, NEW_SIDE * state.picture.pixel, state.data.size));
  }

  #delete(state) {
    state.position = state.edit.regions.indexOf(state.selected); // from which the next is selected
    state.edit.remove(state.selected);
    state.selected = undefined;
  }

  #toggleFlag(state, flag) {
    const { selected } = state;
    const plain = { class: selected.class, box: selected.box };
    this.#replace(state, selected, selected[flag] ? plain : { ...plain, [flag]: true });
  }

  giveClass(state, name) {
    this.#lastClass = name;
    if (this.#isFaintSelected(state)) {
      this.#take(state, { ...state.selected, class: name });
    } else if (state.selected) {
      this.#replace(state, state.selected, { ...state.selected, class: name });
    } else {
      showHint(`No box is selected. The next one that you add will be ${name}.`);
    }
  }

  // Selecting and looking

  #faintOnShow(state) {
    const faint = this.predictionOn(state) ? (state.data.faint ?? []).slice(0, state.nFaint) : [];
    const taken = new Set(state.edit.regions.map(identity));
    return faint.filter((region) => !taken.has(identity(region)) && !state.edit.regions.includes(region));
  }

  #isFaintSelected(state) {
    return state.selected !== undefined && !state.edit.regions.includes(state.selected);
  }

  /** Return what the button for the faint boxes leads to: the likeliest ones, then all, and then none. */
  #nextFaint({ nFaint, data }) {
    const all = data.faint?.length ?? 0;
    if (nFaint === 0) {
      return { count: Math.min(all, FAINT_AT_FIRST), text: "Faint boxes" };
    }
    return nFaint < all ? { count: all, text: `All ${all} faint` } : { count: 0, text: "Hide faint" };
  }

  #showFaint(state, count) {
    state.nFaint = count;
    if (!this.selectable(state).includes(state.selected)) {
      state.selected = undefined;
    }
  }

  selectable(state) {
    return [...state.edit.regions, ...this.#faintOnShow(state)];
  }

  #select(state, region) {
    state.selected = region;
    if (region) {
      state.picture.reveal(centreOf(region.box));
    }
  }

  #selectNext(state, places) {
    const all = this.selectable(state);
    const fromNone = (state.position ?? 0) + Math.min(places, 0);
    const position = state.selected ? all.indexOf(state.selected) + places : fromNone;
    this.#select(state, all.at(position % all.length));
  }

  #zoom(state, factor) {
    const { picture, selected } = state;
    picture.zoomTo(factor * picture.zoom, selected ? centreOf(selected.box) : picture.centre);
    this.#select(state, selected);
  }

  selectListed(state, position) {
    this.#select(state, this.selectable(state)[position]);
  }

  // Drawing

  stateOf(card) {
    const state = super.stateOf(card);
    if (state.data && !state.picture) {
      const { size, predicted = [], scores = [], faint = [], faintScores = [] } = state.data;
      const scored = (regions, values) => regions.map((region, index) => [identity(region), values[index]]);
      state.scores = new Map([...scored(faint, faintScores), ...scored(predicted, scores)]);
      Object.assign(state, { picture: new BoxPicture(card, size), nFaint: 0 });
    }
    return state;
  }

  /** A box has its score for as long as it is as the model gave it. */
  #nameOf(state, region) {
    const score = this.predictionOn(state) && state.scores.get(identity(region));
    return score === undefined ? nameOf(region) : `${nameOf(region)} ${Math.round(100 * score)}%`;
  }

  drawContent(state) {
    const { card, data, drag, edit } = state;
    const selected = drag ? drag.region : state.selected;
    const drawn = (region, kind, text = this.#nameOf(state, region)) => ({
      box: region === drag?.region ? drag.box : region.box,
      text,
      colour: this.colourOf(state, region.class),
      kinds: region === selected && kind !== "false" ? [kind, "selected"] : [kind],
    });

    const truth = state.hidesTruth ? [] : (data.truth ?? []);
    const { missed } = findErrors(edit.regions, truth, this.iou);
    const named = (region) => missed.includes(region) || FLAGS.some((flag) => region[flag]);
    const falseOnes = this.errorsOn(state)?.false ?? [];
    const faint = this.#faintOnShow(state);
    state.picture.draw([
      ...truth.map((region) => drawn(region, "truth", named(region) ? `truth: ${nameOf(region)}` : "")),
      ...faint.toReversed().map((region) => drawn(region, "faint")),
      ...edit.regions.toReversed().map((region) => drawn(region, "shown")), // so that the surest lies on top
      ...falseOnes.map((region) => drawn(region, "false", `model: ${this.#nameOf(state, region)}`)),
      ...(drag && !drag.region ? [drawn({ class: this.#lastClass, box: drag.box }, "selected")] : []),
    ]);
    card.classList.toggle("adding", Boolean(state.isAdding));
    if (!drag) {
      this.#drawList(state, faint);
    }
  }

  /** List the boxes beside the picture, where even a tiny or a covered one can be chosen. */
  #drawList(state, faint) {
    const buttons = this.selectable(state).map((region, position) => {
      const button = createButton(this.#nameOf(state, region), "", { position });
      button.ariaPressed = region === state.selected;
      button.classList.toggle("faint", faint.includes(region));
      return inColour(button, this.colourOf(state, region.class));
    });
    const list = state.card.querySelector(".found");
    list.replaceChildren(...buttons);
    const pressed = buttons.find((button) => button.ariaPressed === "true");
    if (
      pressed &&
      (pressed.offsetTop < list.scrollTop ||
        pressed.offsetTop + pressed.offsetHeight > list.scrollTop + list.clientHeight)
    ) {
      list.scrollTop = pressed.offsetTop;
    }
  }
}
