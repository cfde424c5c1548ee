// Ranges of a text. They count code points, as Python does, and not the UTF-16 units of a JavaScript string.
//
// A range is `[start, end]`. A selection is `{ range, isBackward }`; the second says that it grows at its
// start. A unit is the range of a word, or of a character as a reader sees it, with its accents and joiners.

export function countCodePoints(text) {
  return [...text].length;
}

export function isSameRange(one, other) {
  return one[0] === other[0] && one[1] === other[1];
}

/** Return the ranges of a text's words or characters, by `granularity` "word" or "grapheme", without spaces. */
export function segment(text, granularity) {
  const ranges = [];
  let start = 0;
  for (const { segment: unit } of new Intl.Segmenter("en", { granularity }).segment(text)) {
    const end = start + countCodePoints(unit);
    if (unit.trim() !== "") {
      ranges.push([start, end]);
    }
    start = end;
  }
  return ranges;
}

/** Turn the start and end of the first word, then of the second and so on, into ranges that are not empty. */
export function rangesOfEdges(edges) {
  const ranges = Array.from({ length: edges.length / 2 }, (_, word) => edges.slice(2 * word, 2 * word + 2));
  return ranges.filter(([start, end]) => start < end);
}

/** The units to which a selection snaps. There must be at least one. */
export class Units {
  #ranges;

  constructor(ranges) {
    this.#ranges = ranges;
  }

  /** Select the units from the one at an offset to the one at another. */
  between(anchor, head) {
    return this.#select(this.#indexAt(anchor), this.#indexAt(head));
  }

  /** Select the single unit that lies some places after a selection, or before it if negative. */
  step({ range }, places) {
    const index = this.#indexAt(places > 0 ? range[1] - 1 : range[0]) + places;
    return this.#select(index, index);
  }

  /** Move the end at which a selection grows by some places. */
  extend({ range, isBackward }, places) {
    const [first, last] = [this.#indexAt(range[0]), this.#indexAt(range[1] - 1)];
    return isBackward ? this.#select(last, first + places) : this.#select(first, last + places);
  }

  /** Return the index of the unit that holds an offset, or else of the nearest. */
  #indexAt(offset) {
    const next = this.#ranges.findIndex(([, end]) => end > offset);
    if (next <= 0) {
      return next === 0 ? 0 : this.#ranges.length - 1;
    }
    const isNearerToLast = offset + 1 - this.#ranges[next - 1][1] <= this.#ranges[next][0] - offset;
    return isNearerToLast ? next - 1 : next;
  }

  #select(anchor, head) {
    const at = (index) => this.#ranges[Math.max(0, Math.min(index, this.#ranges.length - 1))];
    const range = [at(Math.min(anchor, head))[0], at(Math.max(anchor, head))[1]];
    return { range, isBackward: head < anchor };
  }
}

/** Give a range a type. A span with exactly that range is retyped; otherwise all that overlap it give way. */
export function withSpan(regions, range, name) {
  const exact = regions.find(({ span }) => isSameRange(span, range));
  if (exact) {
    return regions.map((region) => (region === exact ? { ...region, class: name } : region));
  }
  const others = regions.filter(({ span }) => span[1] <= range[0] || range[1] <= span[0]);
  return [...others, { class: name, span: range }].sort((one, other) => one.span[0] - other.span[0]);
}

/**
 * Cut a text at the edges of some layers, which are objects with a `range`.
 *
 * Return each piece's `start`, `end` and `text`, and the `layers` that cover it, in their given order.
 */
export function cut(text, layers) {
  const characters = [...text];
  const inText = (offset) => Math.min(offset, characters.length);
  const edges = [...new Set([0, characters.length, ...layers.flatMap(({ range }) => range.map(inText))])];
  edges.sort((one, other) => one - other);
  const pieces = edges.slice(1).map((end, index) => {
    const start = edges[index];
    return { start, end, text: characters.slice(start, end).join(""), layers: [] };
  });
  const indexOfEdge = new Map(edges.map((edge, index) => [edge, index]));
  for (const layer of layers) {
    for (const piece of pieces.slice(...layer.range.map((edge) => indexOfEdge.get(inText(edge))))) {
      piece.layers.push(layer);
    }
  }
  return pieces;
}
