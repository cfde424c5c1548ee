// Labels of boxes and spans, which are both regions, and how they compare with a prediction.
//
// A region is `{ class, box }` or `{ class, span }`, and a true one may be flagged `crowd` or `difficult`. A
// label is JSON, as tasks/region_text.py describes it. A full label lists the true regions. A verdict only
// calls one prediction right or wrong, and quotes it.

export const RIGHT = "right";
export const WRONG = "wrong";

const SAME_PLACE = 0.1; // pixels, as in tasks/regions.py
const PLACE_WEIGHTS = [2, 3, 5, 7].map(Math.sqrt);

export function fullLabel(regions) {
  return JSON.stringify(regions);
}

export function verdictOn(predicted, verdict) {
  return JSON.stringify({ verdict, predicted });
}

/** Return `{ regions }` for a full label, `{ verdict, predicted }` for a verdict, and `{}` for none. */
export function readLabel(label) {
  try {
    const value = JSON.parse(label);
    return Array.isArray(value) ? { regions: value } : { ...value };
  } catch {
    return {};
  }
}

/** Return a region's coordinates, rounded as Python holds them. */
function placeOf(region) {
  return region.box ? region.box.map(Math.fround) : region.span;
}

function isOrdinary(region) {
  return !region.crowd && !region.difficult;
}

function areAlike(ones, others, tolerance) {
  const isAlike = (one, other) =>
    one.class === other.class &&
    placeOf(one).every((number, index) => Math.abs(number - placeOf(other)[index]) <= tolerance);
  return ones.length === others.length && ones.every((one, index) => isAlike(one, others[index]));
}

/** Put regions in an order that their scores do not affect, as `Regions.sorted_by_place` does. */
function sortedByPlace(regions) {
  const position = (region) =>
    placeOf(region).reduce((sum, number, index) => sum + number * PLACE_WEIGHTS[index], 0);
  const byClass = (one, other) => Number(one.class > other.class) - Number(one.class < other.class);
  return regions.toSorted((one, other) => byClass(one, other) || position(one) - position(other));
}

/** Return whether a label is a verdict on another prediction than this one. */
export function hasLapsed(label, predicted) {
  const judged = readLabel(label).predicted;
  return judged !== undefined && !areAlike(sortedByPlace(judged), sortedByPlace(predicted), SAME_PLACE);
}

/** A span is matched as a box of height 1. */
function cornersOf(region) {
  const place = placeOf(region);
  return region.box ? place : [place[0], 0, place[1], 1];
}

function area([left, top, right, bottom]) {
  return Math.max(right - left, 0) * Math.max(bottom - top, 0);
}

/** Return the intersection over the union. With a crowd, it is the share of the box that is inside. */
function overlap(box, object, isCrowd) {
  const shared = area(box.map((edge, side) => (side < 2 ? Math.max : Math.min)(edge, object[side])));
  return shared > 0 ? shared / (isCrowd ? area(box) : area(box) + area(object) - shared) : 0;
}

/**
 * Return the predicted regions that are `false`, and the true ones that are `missed`.
 *
 * This is the matching of algorithms/matching.py. Each predicted region in turn takes the free true one of
 * its class that it overlaps most, if by `iou` or more. One on a crowd or a difficult object is excused.
 */
export function findErrors(predicted, truth, iou) {
  if (truth.every(isOrdinary) && areAlike(predicted, truth, 0)) {
    return { false: [], missed: [] }; // even if a box has no area, and so overlaps nothing
  }
  const objects = truth.map((region) => ({ region, corners: cornersOf(region), isFree: isOrdinary(region) }));
  const falseOnes = [];
  for (const region of predicted) {
    const corners = cornersOf(region);
    let [best, bestOverlap, isExcused] = [undefined, iou, false];
    for (const object of objects.filter((object) => object.region.class === region.class)) {
      const share = overlap(corners, object.corners, object.region.crowd);
      isExcused ||= share > 0 && share >= iou && !isOrdinary(object.region);
      if (share > 0 && share >= bestOverlap && object.isFree) {
        [best, bestOverlap] = [object, share];
      }
    }
    if (best) {
      best.isFree = false;
    } else if (!isExcused) {
      falseOnes.push(region);
    }
  }
  return { false: falseOnes, missed: objects.filter(({ isFree }) => isFree).map(({ region }) => region) };
}

export function isMistake(label, predicted, iou) {
  const { regions, verdict } = readLabel(label);
  if (!regions) {
    return verdict === WRONG && !hasLapsed(label, predicted);
  }
  const errors = findErrors(predicted, regions, iou);
  return errors.false.length + errors.missed.length > 0;
}

/** Count the regions of each class, as in "2 person, 1 dog" or "2 of class 7". */
export function summarize(regions) {
  const counts = new Map();
  for (const region of regions) {
    counts.set(region.class, (counts.get(region.class) ?? 0) + 1);
  }
  const commonestFirst = [...counts].sort((one, other) => other[1] - one[1]);
  const title = (name) => (/^\d+$/.test(name) ? `of class ${name}` : name);
  return commonestFirst.map(([name, count]) => `${count} ${title(name)}`).join(", ");
}
