// The mouse, a pen or a finger on a picture: a click selects a box, and a drag moves, resizes or draws one.
//
// A finger drags only the selected box, or a new one after "Add a box". Anywhere else it scrolls the page.

import { byId } from "../dom.js";
import { ALL_EDGES, boxBetween, dragged, edgesAt, regionsAt } from "./box_geometry.js";

// In pixels of the screen.
const REACH = { mouse: 6, pen: 8, touch: 16 };
const LEAST_DRAG = { mouse: 4, pen: 6, touch: 8 };

const ZOOM_PER_WHEEL_PIXEL = 1.005;
const CURSORS = {
  0: "ew",
  2: "ew",
  1: "ns",
  3: "ns",
  "0,1": "nwse",
  "2,3": "nwse",
  "1,2": "nesw",
  "0,3": "nesw",
};

function reachOf(state, event) {
  return (REACH[event.pointerType] ?? REACH.mouse) * state.picture.pixel;
}

/** Return the `region` and the `edges` that a drag from here would take, or `{}` if it would draw a box. */
function gripAt(state, event) {
  const { edit, selected } = state;
  if (state.isAdding || event.shiftKey) {
    return {};
  }
  const [point, reach] = [state.picture.pointOf(event), reachOf(state, event)];
  const edges = edit.regions.includes(selected) ? edgesAt(selected.box, point, reach) : [];
  if (edges.length > 0) {
    return { region: selected, edges };
  }
  const [region] = regionsAt(edit.regions, point, 0);
  return region ? { region, edges: ALL_EDGES } : {};
}

function cursorFor({ region, edges }) {
  if (!region) {
    return "crosshair";
  }
  return edges === ALL_EDGES ? "move" : `${CURSORS[edges]}-resize`;
}

export class BoxPointer {
  #editor;
  #press; // while a button is down

  constructor(editor) {
    this.#editor = editor;
    const cards = byId("cards");
    cards.addEventListener("pointerdown", (event) => this.#begin(event));
    cards.addEventListener("pointermove", (event) => this.#move(event));
    cards.addEventListener("pointerup", (event) => this.#end(event));
    cards.addEventListener("pointercancel", () => this.#cancel());
    cards.addEventListener("wheel", (event) => this.#zoom(event), { passive: false });
    addEventListener("keydown", () => this.#cancel(), { capture: true }); // the key may change the boxes
  }

  #stateAt({ target }) {
    return target.closest(".picture") ? this.#editor.stateOf(target.closest(".card")) : undefined;
  }

  #begin(event) {
    this.#cancel(); // a second finger means a pinch
    const state = this.#stateAt(event);
    if (!state || event.button !== 0 || !event.isPrimary) {
      return;
    }
    const grip = gripAt(state, event);
    const isOnSelected = grip.region !== undefined && grip.region === state.selected;
    const mayDrag = event.pointerType !== "touch" || state.isAdding || isOnSelected;
    this.#press = { state, ...grip, mayDrag, start: state.picture.pointOf(event), event };
    event.target.closest(".picture").setPointerCapture(event.pointerId);
  }

  #move(event) {
    const press = this.#press;
    if (!press) {
      const state = this.#stateAt(event);
      state?.picture.setCursor(cursorFor(gripAt(state, event)));
      state?.picture.nameBoxesAt(state.picture.pointOf(event));
      return;
    }
    const { state, region, edges, start } = press;
    const distance = Math.hypot(event.clientX - press.event.clientX, event.clientY - press.event.clientY);
    press.hasMoved ||= distance >= (LEAST_DRAG[event.pointerType] ?? LEAST_DRAG.mouse);
    if (press.hasMoved && press.mayDrag) {
      const [point, { size }] = [state.picture.pointOf(event), state.data];
      const shift = point.map((value, axis) => value - start[axis]);
      const box = region ? dragged(region.box, edges, shift, size) : boxBetween(start, point, size);
      state.drag = box && { region, box };
      this.#editor.drawContent(state);
    }
  }

  #end(event) {
    if (!this.#press) {
      return;
    }
    const { state, start, hasMoved } = this.#press;
    const { drag } = state;
    [this.#press, state.drag] = [undefined, undefined];
    if (drag?.region) {
      this.#editor.reshape(state, drag.region, drag.box);
    } else if (drag) {
      this.#editor.addBox(state, drag.box);
    } else if (!hasMoved && state.isAdding) {
      this.#editor.addBoxAround(state, start);
    } else if (!hasMoved) {
      // Each further click takes the next of the boxes that lie over each other.
      const here = regionsAt(this.#editor.selectable(state), start, reachOf(state, event));
      state.selected = here[(here.indexOf(state.selected) + 1) % here.length];
    }
    this.#editor.draw(state, { becomesCurrent: true });
  }

  #cancel() {
    const state = this.#press?.state;
    this.#press = undefined;
    if (state?.drag) {
      state.drag = undefined;
      this.#editor.drawContent(state);
    }
  }

  /** A pinch on a touchpad also comes as the wheel with Ctrl. */
  #zoom(event) {
    const state = this.#stateAt(event);
    if (state && (event.ctrlKey || event.metaKey)) {
      event.preventDefault();
      const { picture } = state;
      picture.zoomTo(picture.zoom * ZOOM_PER_WHEEL_PIXEL ** -event.deltaY, picture.pointOf(event));
      this.#editor.draw(state);
    }
  }
}
