// Draws boxes over a card's picture, and zooms it. Points are in pixels of the image itself.
//
// The `.stage` is the window that scrolls, and the `.picture` in it has the image's shape at any zoom. So a
// box is placed in percent, and needs no redrawing when the window changes its size.

import { element } from "../dom.js";
import { inColour } from "./region_panel.js";

export const MOST_ZOOM = 16;
const MOST_NAMES = 24; // that fit on the screen without hiding the objects
const ROOM_FOR_A_NAME = 0.06; // of the height; a box that begins higher has its name inside

export class BoxPicture {
  zoom = 1;

  #stage;
  #picture;
  #size;
  #nBoxes = 0;

  constructor(card, size) {
    this.#stage = card.querySelector(".stage");
    this.#picture = card.querySelector(".picture");
    this.#size = size;
    this.#picture.style.setProperty("--ratio", size[0] / size[1]);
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
    this.#showNamesIfFew();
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

  /** Draw boxes, each given as its `box`, `text`, `classIndex` and the `kinds` that regions.css knows. */
  draw(boxes) {
    this.#picture.querySelector(".boxes").replaceChildren(...boxes.map((box) => this.#createBox(box)));
    this.#nBoxes = boxes.filter(({ text }) => text).length;
    this.#showNamesIfFew();
  }

  #showNamesIfFew() {
    this.#picture.classList.toggle("crowded", this.#nBoxes > MOST_NAMES * this.zoom ** 2);
  }

  #createBox({ box, text, classIndex, kinds }) {
    const [left, top, right, bottom] = box.map((value, edge) => value / this.#size[edge % 2]);
    const drawn = inColour(element("div", ["box", ...kinds].join(" ")), classIndex);
    for (const [name, share] of Object.entries({ left, top, width: right - left, height: bottom - top })) {
      drawn.style[name] = `${100 * share}%`;
    }
    drawn.classList.toggle("at-top", top < ROOM_FOR_A_NAME);
    drawn.classList.toggle("at-right", left > 0.8);
    if (text) {
      drawn.append(element("span", "", text));
    }
    return drawn;
  }
}
