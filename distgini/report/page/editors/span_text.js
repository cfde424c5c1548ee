// Draws a card's text with its spans, doubtful words and selection, and finds the character under a pointer.
//
// Offsets count code points. Each piece of the text is an element that knows its `data-start`.

import { element } from "../dom.js";
import { inColour } from "./region_panel.js";
import { countCodePoints, cut } from "./text_ranges.js";

const SHARE_TO_SCROLL = 0.85; // of a long text's height

function caretAt(x, y) {
  if (document.caretPositionFromPoint) {
    const caret = document.caretPositionFromPoint(x, y);
    return { node: caret?.offsetNode, offset: caret?.offset };
  }
  const caret = document.caretRangeFromPoint(x, y);
  return { node: caret?.startContainer, offset: caret?.startOffset };
}

/** Return how far a point is from one character of a text node, with a line away counting for more. */
function distanceTo(node, start, length, x, y) {
  const range = new Range();
  range.setStart(node, start);
  range.setEnd(node, start + length);
  const away = (value, least, most) => Math.max(least - value, value - most, 0);
  const rects = [...range.getClientRects()];
  return Math.min(
    ...rects.map((rect) => away(x, rect.left, rect.right) + 100 * away(y, rect.top, rect.bottom)),
  );
}

export class SpanText {
  #box;
  #text;
  #hasSeenTheEnd = false;

  constructor(card, text) {
    this.#box = card.querySelector(".spans");
    this.#text = text;
    this.#box.addEventListener("scroll", () => this.hasBeenReadThrough());
  }

  get isRightToLeft() {
    return this.#box.matches(":dir(rtl)");
  }

  /** Return whether the text's end is in its window, or has ever been. */
  hasBeenReadThrough() {
    const { scrollTop, clientHeight, scrollHeight } = this.#box;
    this.#hasSeenTheEnd ||= clientHeight > 0 && scrollTop + clientHeight >= scrollHeight - 8;
    return this.#hasSeenTheEnd;
  }

  scrollOn() {
    this.#box.scrollBy(0, SHARE_TO_SCROLL * this.#box.clientHeight);
  }

  /** Scroll to the end at which the selection grows. */
  reveal({ isBackward }) {
    const rects = [...this.#box.querySelectorAll(".selected")].flatMap((piece) => [
      ...piece.getClientRects(),
    ]);
    const [rect, window] = [rects.at(isBackward ? 0 : -1), this.#box.getBoundingClientRect()];
    if (rect && (rect.top < window.top || rect.bottom > window.bottom)) {
      this.#box.scrollBy(0, rect.top - window.top - window.height / 2);
    }
  }

  /** Return the offset of the character nearest to a pointer, or undefined if that is off the text. */
  offsetAt({ clientX: x, clientY: y }) {
    const { node, offset } = caretAt(x, y);
    if (node?.nodeType !== Node.TEXT_NODE || !this.#box.contains(node)) {
      return undefined;
    }
    // A caret lies between two characters, and either may be on the left.
    const start = Number(node.parentElement.dataset.start) + countCodePoints(node.data.slice(0, offset));
    const [before, after] = [
      [...node.data.slice(0, offset)].at(-1),
      [...node.data.slice(offset, offset + 2)][0],
    ];
    const toBefore = before ? distanceTo(node, offset - before.length, before.length, x, y) : Infinity;
    const toAfter = after ? distanceTo(node, offset, after.length, x, y) : Infinity;
    if (Math.min(toBefore, toAfter) > 0) {
      // The character under the pointer may be in the next piece or the last, which then has the pointer.
      const piece = document.elementFromPoint(x, y);
      if (piece !== node.parentElement && piece?.parentElement === this.#box) {
        const [first, end] = [Number(piece.dataset.start), Number(piece.dataset.end)];
        return Math.max(first, Math.min(start, end - 1));
      }
    }
    return toBefore < toAfter ? start - 1 : start;
  }

  /** Draw the text under some layers, each a `range` with a `region` and `colour`, a `doubt`, or neither. */
  draw(layers) {
    const pieces = document.createDocumentFragment();
    for (const piece of cut(this.#text, layers)) {
      pieces.append(this.#createPiece(piece));
    }
    this.#box.replaceChildren(pieces);
  }

  #createPiece({ start, end, text, layers }) {
    const spans = layers.filter((layer) => layer.region);
    const piece = element(spans.length > 0 ? "mark" : "span", "", text);
    Object.assign(piece.dataset, { start, end });
    if (spans.length > 0) {
      inColour(piece, spans.at(-1).colour);
    }
    const ending = spans.filter(({ range }) => range[1] === end);
    if (ending.length > 0) {
      piece.dataset.type = ending.map(({ region }) => region.class).join(" · ");
    }
    for (const layer of layers.filter((layer) => !layer.region)) {
      piece.classList.add(layer.doubt ? "doubtful" : "selected");
      piece.title ||= layer.doubt ?? "";
    }
    return piece;
  }
}
