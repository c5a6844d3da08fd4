// Finds room for names, so that none covers another name or a node. All lengths are in pixels.

/** @import { Point } from "./layout.js" */

/**
 * @typedef {Point & { width: number, height: number }} Box Its centre and size.
 * @typedef {Point & { radius: number, width: number, height: number, away: Point }} Wish
 *   A node, the size of its name, and the direction in which it has the fewest links.
 */

const SIDES = [
  [0, 1],
  [0, -1],
  [1, 0],
  [-1, 0],
  [1, 1],
  [-1, 1],
  [1, -1],
  [-1, -1],
];
const CELL = 64;
/** A name that is nearer than this to another node can be taken for that node's, so such places come last. */
const CLEARANCE = 8;

/** The boxes that are taken, filed under the squares of a grid that they touch. */
class Occupancy {
  /** @type {Map<number, Box[]>} */
  #cells = new Map();

  /**
   * @param {Box} box
   * @returns {Generator<Box[]>}
   */
  *#touched({ x, y, width, height }) {
    for (let column = Math.floor((x - width / 2) / CELL); column * CELL <= x + width / 2; column++) {
      for (let row = Math.floor((y - height / 2) / CELL); row * CELL <= y + height / 2; row++) {
        const cell = this.#cells.get(column * 4096 + row) ?? [];
        this.#cells.set(column * 4096 + row, cell);
        yield cell;
      }
    }
  }

  /** @param {Box} box */
  take(box) {
    for (const cell of this.#touched(box)) cell.push(box);
  }

  /**
   * @param {Box} box
   * @returns {Set<Box>} Those that it overlaps.
   */
  under(box) {
    return new Set(
      [...this.#touched(box)]
        .flat()
        .filter(
          (other) =>
            2 * Math.abs(box.x - other.x) < box.width + other.width &&
            2 * Math.abs(box.y - other.y) < box.height + other.height,
        ),
    );
  }
}

/**
 * @param {Wish[]} wishes The most important first.
 * @param {{ width: number, height: number }} frame
 * @returns {(Point | null)[]} Each name's offset from its node, or null where there is no room.
 */
export function placeLabels(wishes, frame) {
  const [taken, dots] = [new Occupancy(), new Occupancy()];
  for (const { x, y, radius } of wishes) {
    for (const boxes of [taken, dots]) boxes.take({ x, y, width: 2 * radius, height: 2 * radius });
  }
  return wishes.map(({ x, y, radius, width, height, away }) => {
    const merit = (/** @type {number[]} */ [dx, dy]) => (dx * away.x + dy * away.y) / (dx && dy ? 3 : 1);
    const places = [...SIDES]
      .sort((a, b) => merit(b) - merit(a))
      .map(([dx, dy]) => ({
        x: x + dx * (width / 2 + (dy ? 0 : radius + 1)),
        y: y + dy * (height / 2 + radius + 1),
        width,
        height,
      }));
    const free = places.filter((box) => isInside(box, frame) && taken.under(box).size === 0);
    const surroundings = { width: width + 2 * CLEARANCE, height: height + 2 * CLEARANCE };
    const best = free.find((box) => dots.under({ ...box, ...surroundings }).size === 1) ?? free.at(0);
    if (!best) return null;
    taken.take(best);
    return { x: best.x - x, y: best.y - y };
  });
}

/**
 * @param {Box} box
 * @param {{ width: number, height: number }} frame
 * @returns {boolean}
 */
function isInside({ x, y, width, height }, frame) {
  return (
    Math.abs(2 * x - frame.width) + width <= frame.width && Math.abs(2 * y - frame.height) + height <= frame.height
  );
}
