// The editor for the spans of a text. region_editor.js has what it shares with the one for boxes.
//
// Every label is a full one. A card's `selected` is a selection as text_ranges.js has it, which is a span if
// one has exactly its range, and else still needs a type. A card's state also has:
//
//   text           the `SpanText`
//   byCharacter    whether a selection snaps to characters, and not to words

import { byId, element, showHint } from "../dom.js";
import { RegionEditor } from "./region_editor.js";
import { findErrors, fullLabel } from "./region_labels.js";
import { SpanText } from "./span_text.js";
import { isSameRange, rangesOfEdges, segment, Units, withSpan } from "./text_ranges.js";

const UNITS_A_LEAP = 8; // for an arrow up or down
const LEAST_DRAG = 6; // pixels
const MOST_QUOTED = 12; // spans, in a line beside the text

function spanSelected({ edit, selected }) {
  return selected && edit.regions.find(({ span }) => isSameRange(span, selected.range));
}

/** Return the words or the characters of a card. The words are the model's own, if those are known. */
function unitsOf(state) {
  const { data, byCharacter, units } = state;
  const granularity = byCharacter ? "grapheme" : "word";
  if (!units.has(granularity)) {
    const own = byCharacter ? [] : rangesOfEdges(data.words);
    const ranges = own.length > 0 ? own : segment(data.text, granularity);
    units.set(granularity, ranges.length > 0 ? new Units(ranges) : undefined);
  }
  return units.get(granularity);
}

export class SpanEditor extends RegionEditor {
  nothing = "no entities";

  #press; // while a button is down

  constructor(data, giveLabel, mayChange) {
    super(data, giveLabel, mayChange);
    const save = {
      name: "save",
      key: "Enter",
      text: (state) => (state.edit.isUnsaved ? "Save changes" : "Save these spans"),
      run: (state) => this.save(state),
      isOn: (state) => this.hasAnythingToSave(state),
    };
    const editTools = [
      {
        name: "delete",
        key: "Delete",
        text: "Delete span",
        run: (state) => this.#delete(state),
        isOn: spanSelected,
      },
      this.toolForNothing("No entities"),
      {
        name: "snap",
        key: "c",
        text: (state) => (state.byCharacter ? "By word" : "By character"),
        run: (state) => this.#toggleSnapping(state),
      },
    ];
    this.start([save], editTools);
    this.#addSelectionKeys();

    const cards = byId("cards");
    cards.addEventListener("pointerdown", (event) => this.#beginPress(event));
    cards.addEventListener("pointermove", (event) => this.#drag(event));
    cards.addEventListener("pointerup", (event) => this.#endPress(event));
    cards.addEventListener("pointercancel", () => this.#cancelPress());
  }

  // Saving

  confirmation(state) {
    return state.text.hasBeenReadThrough() ? fullLabel(state.data.predicted) : undefined;
  }

  /** A label says that there is no other entity, so it needs the whole text to have been on the screen. */
  whyNotToSave(state) {
    if (state.selected && !spanSelected(state)) {
      return "Give the selected text a type, or leave it with Escape.";
    }
    if (!state.text.hasBeenReadThrough()) {
      state.text.scrollOn();
      return "The text goes on, and here is more of it.";
    }
    return "";
  }

  // Editing

  giveClass(state, name) {
    if (!state.selected) {
      showHint(`Select the words that are ${name} first.`);
    } else if (spanSelected(state)?.class !== name) {
      state.edit.change(withSpan(state.edit.regions, state.selected.range, name));
    }
  }

  #delete(state) {
    state.position = state.selected.range[0]; // from which the next is selected
    state.edit.remove(spanSelected(state));
    state.selected = undefined;
  }

  #toggleSnapping(state) {
    state.byCharacter = !state.byCharacter;
    if (state.selected) {
      const [start] = state.selected.range;
      state.selected = unitsOf(state)?.between(start, start);
    }
  }

  // Selecting by keys

  #addSelectionKeys() {
    const select = (choose, isOn) => {
      const run = (state) => {
        state.selected = choose(state);
        this.drawContent(state);
        state.text.reveal(state.selected ?? {});
      };
      return this.action(run, (state) => unitsOf(state) && isOn(state), true);
    };
    const always = () => true;
    const first = (state) => unitsOf(state).between(state.position ?? 0, state.position ?? 0);
    this.keys.set("w", select(first, always));
    this.keys.set(
      ".",
      select((state) => this.#nextStop(state, 1) ?? first(state), always),
    );
    this.keys.set(
      ",",
      select((state) => this.#nextStop(state, -1) ?? first(state), always),
    );

    const arrows = { ArrowLeft: -1, ArrowRight: 1, ArrowUp: -UNITS_A_LEAP, ArrowDown: UNITS_A_LEAP };
    for (const [key, places] of Object.entries(arrows)) {
      const along = (state) => (Math.abs(places) === 1 && state.text.isRightToLeft ? -places : places);
      const step = (state) => unitsOf(state).step(state.selected, along(state));
      const extend = (state) =>
        state.selected ? unitsOf(state).extend(state.selected, along(state)) : first(state);
      this.keysInEdit.set(
        key,
        select(step, (state) => state.selected),
      );
      this.keysInEdit.set(`Shift+${key}`, select(extend, always));
    }
  }

  /** Select the next span or doubtful word, or the last one for the direction −1. At the end, begin again. */
  #nextStop(state, direction) {
    const spans = state.edit.regions.map(({ span }) => span);
    const isInSpan = ([start, end]) => spans.some((span) => span[0] < end && start < span[1]);
    const doubts = this.#doubtsOn(state).map(({ range }) => range);
    const stops = [...spans, ...doubts.filter((range) => !isInSpan(range))];
    const order = (one, other) => direction * (one[0] - other[0] || one[1] - other[1]);
    const from = state.selected?.range ?? [state.position ?? 0, 0];
    const range = stops.sort(order).find((stop) => order(stop, from) > 0) ?? stops[0];
    return range && { range, isBackward: false };
  }

  // Selecting by a pointer

  #beginPress(event) {
    const box = event.target.closest(".spans");
    const state =
      box && event.button === 0 && event.isPrimary ? this.stateOf(box.closest(".card")) : undefined;
    const isOnScrollbar = event.target === box && (event.offsetX < 0 || event.offsetX >= box.clientWidth);
    const offset = state && !isOnScrollbar && unitsOf(state) ? state.text.offsetAt(event) : undefined;
    this.#press = offset === undefined ? undefined : { state, offset, event, before: state.selected };
    if (this.#press) {
      box.setPointerCapture(event.pointerId);
    }
  }

  #drag(event) {
    const press = this.#press;
    if (!press) {
      return;
    }
    const { state } = press;
    const distance = Math.hypot(event.clientX - press.event.clientX, event.clientY - press.event.clientY);
    const offset = press.hasMoved || distance >= LEAST_DRAG ? state.text.offsetAt(event) : undefined;
    if (offset !== undefined) {
      const [before, selected] = [state.selected, unitsOf(state).between(press.offset, offset)];
      [press.hasMoved, state.selected] = [true, selected];
      if (!before || !isSameRange(before.range, selected.range)) {
        this.drawContent(state);
      }
    }
  }

  #endPress(event) {
    const press = this.#press;
    this.#press = undefined;
    if (press) {
      if (!press.hasMoved) {
        press.state.selected = this.#selectionByClick(press.state, press.offset, event);
      }
      this.draw(press.state, { becomesCurrent: true });
    }
  }

  /** A finger has turned out to scroll. */
  #cancelPress() {
    const press = this.#press;
    this.#press = undefined;
    if (press?.hasMoved) {
      press.state.selected = press.before;
      this.drawContent(press.state);
    }
  }

  /** A click selects a span or a unit. With Shift it extends the selection, and so does a second tap. */
  #selectionByClick(state, offset, event) {
    const holds = ([start, end]) => start <= offset && offset < end;
    const { selected } = state;
    const isSecondTap = event.pointerType === "touch" && selected && !spanSelected(state);
    if (isSecondTap && holds(selected.range)) {
      return undefined;
    }
    if (isSecondTap || (selected && event.shiftKey)) {
      const [start, end] = selected.range;
      return unitsOf(state).between(offset < start ? end - 1 : start, offset);
    }
    const clicked = state.byCharacter ? undefined : state.edit.regions.findLast(({ span }) => holds(span));
    return clicked ? { range: clicked.span, isBackward: false } : unitsOf(state).between(offset, offset);
  }

  // Drawing

  stateOf(card) {
    const state = super.stateOf(card);
    if (state.data && !state.text) {
      Object.assign(state, { text: new SpanText(card, state.data.text), units: new Map() });
    }
    return state;
  }

  #doubtsOn(state) {
    const doubts = this.predictionOn(state) ? (state.data.doubts ?? []) : [];
    return doubts.map(([start, end, doubt]) => ({ range: [start, end], doubt }));
  }

  drawContent(state) {
    const { data, edit, selected } = state;
    const spans = edit.regions.map((region) => ({
      range: region.span,
      region,
      colour: this.colourOf(state, region.class),
    }));
    const doubts = this.#doubtsOn(state);
    state.text.draw([...spans, ...doubts, ...(selected ? [selected] : [])]);

    const lines = [];
    const falseOnes = this.errorsOn(state)?.false ?? [];
    if (falseOnes.length > 0) {
      lines.push(this.#quote("The model had", data.text, falseOnes));
    }
    if (data.truth) {
      const errors = findErrors(data.predicted, data.truth, this.iou);
      const isRight = errors.false.length + errors.missed.length === 0;
      lines.push(
        isRight ? element("p", "", "The truth agrees.") : this.#quote("The truth:", data.text, data.truth),
      );
    }
    const doubt =
      selected && doubts.find(({ range }) => range[0] < selected.range[1] && selected.range[0] < range[1]);
    lines.push(element("p", "doubt", doubt ? `The model’s tags: ${doubt.doubt}` : ""));
    state.card.querySelector(".found").replaceChildren(...lines);
  }

  #quote(lead, text, regions) {
    const characters = [...text];
    const quoted = regions
      .slice(0, MOST_QUOTED)
      .flatMap(({ span, class: name }, index) => [
        index === 0 ? " " : ", ",
        element("bdi", "", characters.slice(...span).join("")),
        ` (${name})`,
      ]);
    const more = regions.length > MOST_QUOTED ? ` and ${regions.length - MOST_QUOTED} more` : "";
    return element("p", "", lead, ...quoted, regions.length > 0 ? more : ` ${this.nothing}`);
  }
}
