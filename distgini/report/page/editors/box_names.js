// Where on a picture the names of its boxes go, so that they hide neither each other nor small objects.
//
// Lengths are in pixels of the screen, and a box or a name's place is `[left, top, right, bottom]`.

// Of a name, as regions.css sets it.
const HEIGHT = 14;
const WIDTH_OF_A_CHARACTER = 6.2;
const PADDING = 6;

const MOST_OF_A_BOX = 0.3; // that a name may cover
const MOST_OF_THE_PICTURE = 0.07; // that all names together may cover

function area([left, top, right, bottom]) {
  return Math.max(right - left, 0) * Math.max(bottom - top, 0);
}

function shared(one, other) {
  return area(one.map((edge, side) => (side < 2 ? Math.max : Math.min)(edge, other[side])));
}

/** Return the places above a box, inside it and below it, each pushed into the picture. */
function placesFor({ box, text }, [width, height]) {
  const length = PADDING + WIDTH_OF_A_CHARACTER * text.length;
  const left = Math.max(0, Math.min(box[0], width - length));
  const tops = [box[1] - HEIGHT, box[1], box[3]].map((top) => Math.max(0, Math.min(top, height - HEIGHT)));
  return tops.map((top) => [left, top, left + length, top + HEIGHT]);
}

/**
 * Return the place of each `{ box, text }` in a picture of some size, or undefined where there is no room.
 *
 * Earlier boxes are served first. With `mustNameFirst`, the first has its name even if that hides another.
 */
export function placeNames(boxes, size, mustNameFirst) {
  const taken = [];
  let room = MOST_OF_THE_PICTURE * size[0] * size[1];
  const isFree = (place) =>
    taken.every((other) => shared(place, other) === 0) &&
    boxes.every(({ box }) => shared(place, box) <= MOST_OF_A_BOX * area(box));
  return boxes.map((entry, index) => {
    const isNeeded = index === 0 && mustNameFirst;
    const places = entry.text && (room > 0 || isNeeded) ? placesFor(entry, size) : [];
    const place = places.find(isFree) ?? (isNeeded ? places[0] : undefined);
    if (place) {
      taken.push(place);
      room -= area(place);
    }
    return place;
  });
}
