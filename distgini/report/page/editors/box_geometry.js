// Moving, resizing and finding boxes. All lengths are in pixels of the image itself, however it is shown.
//
// A box is `[left, top, right, bottom]`, a point or a shift `[x, y]`, and the image's size `[width, height]`.
// An edge is an index into a box. Edges that a function does not move keep their exact values.

export const FAR_EDGES = [2, 3]; // the right and the bottom one
export const ALL_EDGES = [0, 1, 2, 3];

const LEAST_SIDE = 1;

function rounded(number) {
  return Math.round(100 * number) / 100;
}

function clamp(number, least, most) {
  return Math.max(least, Math.min(number, most));
}

/** Return a box that is shifted as far as the image allows. One that sticks out goes no further out. */
function moved(box, shift, size) {
  const allowed = shift.map((length, axis) =>
    clamp(length, Math.min(-box[axis], 0), Math.max(size[axis] - box[axis + 2], 0)),
  );
  return box.map((value, edge) => (allowed[edge % 2] === 0 ? value : rounded(value + allowed[edge % 2])));
}

/** Shift some edges of a box, or with all four the whole. No edge leaves the image or passes its opposite. */
export function dragged(box, edges, shift, size) {
  if (edges.length === ALL_EDGES.length) {
    return moved(box, shift, size);
  }
  return box.map((value, edge) => {
    const axis = edge % 2;
    if (!edges.includes(edge) || shift[axis] === 0) {
      return value;
    }
    const wanted = rounded(clamp(value + shift[axis], 0, size[axis]));
    return edge < 2 ? Math.min(wanted, box[edge + 2] - LEAST_SIDE) : Math.max(wanted, box[axis] + LEAST_SIDE);
  });
}

/** Return the part of the image between two corners, or undefined if that is too thin to be a box. */
export function boxBetween(one, other, size) {
  const box = ALL_EDGES.map((edge) => {
    const axis = edge % 2;
    return rounded(clamp((edge < 2 ? Math.min : Math.max)(one[axis], other[axis]), 0, size[axis]));
  });
  return box[2] - box[0] >= LEAST_SIDE && box[3] - box[1] >= LEAST_SIDE ? box : undefined;
}

export function boxAround([x, y], side, size) {
  const half = Math.max(side / 2, LEAST_SIDE);
  return boxBetween([x - half, y - half], [x + half, y + half], size);
}

export function centreOf([left, top, right, bottom]) {
  return [(left + right) / 2, (top + bottom) / 2];
}

function isWithin(box, point, reach) {
  return point.every((value, axis) => box[axis] - reach <= value && value <= box[axis + 2] + reach);
}

/** Return the edges that a drag from a point takes along: one, a corner's two, all, or none from outside. */
export function edgesAt(box, point, reach) {
  if (!isWithin(box, point, reach)) {
    return [];
  }
  const near = ALL_EDGES.filter((edge) => {
    const axis = edge % 2;
    const depth = edge < 2 ? point[axis] - box[edge] : box[edge] - point[axis];
    return depth <= Math.min(reach, (box[axis + 2] - box[axis]) / 4); // so a tiny box can still be moved
  });
  return near.length > 0 && near.length <= 2 ? near : ALL_EDGES;
}

/** Return the regions whose boxes lie under a point or within reach of it, the smallest first. */
export function regionsAt(regions, point, reach) {
  const area = ({ box }) => (box[2] - box[0]) * (box[3] - box[1]);
  return regions
    .filter(({ box }) => isWithin(box, point, reach))
    .sort((one, other) => area(one) - area(other));
}
