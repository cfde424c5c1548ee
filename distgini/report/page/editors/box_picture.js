// Draws boxes over a card's picture, and zooms it. Points are in pixels of the image itself.
//
// The `.stage` is the window that scrolls, and the `.picture` in it has the image's shape at any zoom. So a
// box is placed in percent, and only its name has to be placed anew when the picture changes its size.

import { element } from "../dom.js";
import { regionsAt } from "./box_geometry.js";
import { placeNames } from "./box_names.js";
import { inColour } from "./region_panel.js";

export const MOST_ZOOM = 16;

export class BoxPicture {
  zoom = 1;

  #stage;
  #picture;
  #size;
  #boxes = []; // as `draw` was given them, each with the element of its `name`
  #width = 0; // of the picture on the screen

  constructor(card, size) {
    this.#stage = card.querySelector(".stage");
    this.#picture = card.querySelector(".picture");
    this.#size = size;
    this.#picture.style.setProperty("--ratio", size[0] / size[1]);
    new ResizeObserver(([{ contentRect }]) => {
      this.#width = contentRect.width;
      this.#placeNames();
    }).observe(this.#picture);
  }

  /** The image's pixels in one of the screen. */
  get pixel() {
    return this.#size[0] / this.#picture.getBoundingClientRect().width;
  }

  pointOf({ clientX, clientY }) {
    const { left, top } = this.#picture.getBoundingClientRect();
    return [(clientX - left) * this.pixel, (clientY - top) * this.pixel];
  }

  /** The point in the middle of the window. */
  get centre() {
    const { left, top } = this.#stage.getBoundingClientRect();
    const { clientWidth, clientHeight } = this.#stage;
    return this.pointOf({ clientX: left + clientWidth / 2, clientY: top + clientHeight / 2 });
  }

  /** Zoom so that a point stays where it is on the screen. */
  zoomTo(zoom, point) {
    const onScreen = () => {
      const { left, top } = this.#picture.getBoundingClientRect();
      return [left + point[0] / this.pixel, top + point[1] / this.pixel];
    };
    const before = onScreen();
    this.zoom = Math.max(1, Math.min(zoom, MOST_ZOOM));
    this.#picture.style.setProperty("--zoom", this.zoom);
    this.#stage.scrollBy(...onScreen().map((position, axis) => position - before[axis]));
  }

  /** Scroll by some pixels of the screen. */
  pan(x, y) {
    this.#stage.scrollBy(x, y);
  }

  /** Bring a point to the middle of the window, if it is near the window's edge or beyond. */
  reveal(point) {
    const shift = point.map((value, axis) => (value - this.centre[axis]) / this.pixel);
    if (
      Math.abs(shift[0]) > 0.4 * this.#stage.clientWidth ||
      Math.abs(shift[1]) > 0.4 * this.#stage.clientHeight
    ) {
      this.pan(...shift);
    }
  }

  setCursor(cursor) {
    this.#picture.style.cursor = cursor;
  }

  /** Name the boxes under a point in a tooltip, since there may be no room for their names. */
  nameBoxesAt(point) {
    const texts = regionsAt(this.#boxes, point, 0).map(({ text }) => text);
    this.#picture.title = texts.filter(Boolean).join("\n");
  }

  /**
   * Draw boxes, each given as its `box`, `text`, `colour` and the `kinds` that regions.css knows.
   *
   * A later one lies on top, and has the better claim to room for its name.
   */
  draw(boxes) {
    this.#boxes = boxes.map((box) => ({ ...box, name: element("span", "", box.text) }));
    this.#picture.querySelector(".boxes").replaceChildren(...this.#boxes.map((box) => this.#createBox(box)));
    this.#placeNames();
  }

  #createBox({ box, name, colour, kinds }) {
    const [left, top, right, bottom] = box.map((value, edge) => value / this.#size[edge % 2]);
    const drawn = inColour(element("div", ["box", ...kinds].join(" "), name), colour);
    for (const [side, share] of Object.entries({ left, top, width: right - left, height: bottom - top })) {
      drawn.style[side] = `${100 * share}%`;
    }
    return drawn;
  }

  #placeNames() {
    const scale = this.#width / this.#size[0];
    const isSelected = ({ kinds }) => Number(kinds.includes("selected"));
    const byClaim = this.#boxes.toReversed().sort((one, other) => isSelected(other) - isSelected(one));
    const onScreen = byClaim.map(({ box, text }) => ({ box: box.map((value) => value * scale), text }));
    const places = placeNames(
      onScreen,
      this.#size.map((side) => side * scale),
      byClaim.some(isSelected),
    );
    for (const [index, { name }] of byClaim.entries()) {
      const [place, [left, top]] = [places[index], onScreen[index].box];
      name.hidden = place === undefined;
      name.style.translate = place ? `${place[0] - left}px ${place[1] - top}px` : "";
    }
  }
}
