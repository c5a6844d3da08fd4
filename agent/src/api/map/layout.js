// Places the nodes of a graph. A link is about one unit long, and the same graph always gets the same picture.

import { byName } from "./fabric.js";

/**
 * @typedef {{ x: number, y: number }} Point
 * @typedef {[number, number]} Edge Two positions in the list of names.
 */

const MAX_TIERS = 5;
const MAX_TIER_WIDTH = 48;
/** In a larger graph, distances are kept only to this many nodes, so that the work grows linearly. */
const MAX_PIVOTS = 200;
const ROUNDS = 40;

/**
 * @param {string[]} unsorted
 * @param {{ a: string, b: string }[]} links
 * @returns {Map<string, Point>}
 */
export function arrange(unsorted, links) {
  const names = [...unsorted].sort(byName);
  const index = new Map(names.map((name, position) => [name, position]));
  /** @type {Edge[]} */
  const all = links.map(({ a, b }) => [index.get(a) ?? 0, index.get(b) ?? 0]);
  // Neither the order of the links nor their number between two nodes may have a say.
  const edges = [...new Map(all.map((edge) => [edge.join(), edge])).values()];
  edges.sort((x, y) => x[0] - y[0] || x[1] - y[1]);
  const points = inTiers(names, edges) ?? byDistance(names.length, edges);
  return new Map(names.map((name, position) => [name, points[position]]));
}

/**
 * Draws a Clos fabric as people do, one row for each role. A role is a name without its digits, and the roles
 * must form a chain in which no link stays within one.
 * @param {string[]} names
 * @param {Edge[]} edges
 * @returns {Point[] | null}
 */
function inTiers(names, edges) {
  const roles = names.map((name) => name.replace(/\d+/g, ""));
  const tiers = [...new Set(roles)].map((role) => ({
    role,
    members: names.map((_, node) => node).filter((node) => roles[node] === role),
    next: new Set(edges.flatMap(([a, b]) => (roles[a] === role ? [roles[b]] : roles[b] === role ? [roles[a]] : []))),
  }));
  const widest = Math.max(...tiers.map((tier) => tier.members.length));
  const plain = tiers.every((tier) => !tier.next.has(tier.role) && tier.next.size <= 2);
  if (!plain || tiers.length > MAX_TIERS || widest < 2 || widest > MAX_TIER_WIDTH) return null;

  const ends = tiers.filter((tier) => tier.next.size === 1).sort((a, b) => a.members.length - b.members.length);
  const rows = ends.slice(0, 1);
  for (const row of rows) rows.push(...tiers.filter((tier) => row.next.has(tier.role) && !rows.includes(tier)));
  if (rows.length !== tiers.length) return null;

  /** @type {Point[]} */
  const points = [];
  rows.forEach(({ members }, row) => {
    const y = (row * widest) / (2.2 * (rows.length - 1));
    members.forEach((node, column) => (points[node] = { x: ((column + 0.5) * widest) / members.length, y }));
  });
  return points;
}

/**
 * Moves pairs of nodes, in random order and by shrinking steps, towards being as far apart as they are in hops.
 * This is stochastic gradient descent on the stress of the drawing.
 * @param {number} count
 * @param {Edge[]} edges
 * @returns {Point[]}
 */
function byDistance(count, edges) {
  const random = seeded();
  /** @type {number[][]} */
  const neighbors = Array.from({ length: count }, () => []);
  for (const [a, b] of edges) {
    neighbors[a].push(b);
    neighbors[b].push(a);
  }
  const points = neighbors.map(() => ({ x: random() / 10, y: random() / 10 }));

  const pairs = distances(neighbors, edges);
  const longest = pairs.reduce((most, pair) => Math.max(most, pair.hops), 1);
  const [first, last] = [longest ** 2, 0.02];
  for (let round = 0; round < ROUNDS; round++) {
    const step = first * (last / first) ** (round / (ROUNDS - 1));
    for (let left = pairs.length; left > 0; left--) {
      const pick = Math.floor(random() * left);
      const pair = pairs[pick];
      pairs[pick] = pairs[left - 1];
      pairs[left - 1] = pair;
      const [a, b] = [points[pair.a], points[pair.b]];
      const [dx, dy] = [a.x - b.x, a.y - b.y];
      const length = Math.sqrt(dx * dx + dy * dy) || 1;
      const share = (Math.min(step / pair.hops ** 2, 1) * (length - pair.hops)) / (2 * length);
      a.x -= share * dx;
      a.y -= share * dy;
      b.x += share * dx;
      b.y += share * dy;
    }
  }
  return level(points);
}

/**
 * @param {number[][]} neighbors
 * @param {Edge[]} edges
 * @returns {{ a: number, b: number, hops: number }[]}
 */
function distances(neighbors, edges) {
  const count = neighbors.length;
  const stride = Math.ceil(count / MAX_PIVOTS);
  const betweenIslands = Math.sqrt(count) + 1;
  const pairs = edges.map(([a, b]) => ({ a, b, hops: 1 }));
  for (let a = 0; a < count; a += stride) {
    const reached = new Map([[a, 0]]);
    for (const [node, hops] of reached) {
      for (const next of neighbors[node]) if (!reached.has(next)) reached.set(next, hops + 1);
    }
    for (let b = 0; b < count; b++) {
      const hops = reached.get(b) ?? betweenIslands;
      if (hops > 1 && (b > a || b % stride !== 0)) pairs.push({ a, b, hops });
    }
  }
  return pairs;
}

/**
 * Turns a picture to the angle at which it is largest on a wide screen.
 * @param {Point[]} points
 * @returns {Point[]}
 */
function level(points) {
  const turns = Array.from({ length: 90 }, (_, step) => {
    const [sin, cos] = [Math.sin((step * Math.PI) / 90), Math.cos((step * Math.PI) / 90)];
    const turned = points.map(({ x, y }) => ({ x: x * cos - y * sin, y: x * sin + y * cos }));
    const { width, height } = bounds(turned);
    return { turned, room: width + 3 * height };
  });
  return turns.reduce((best, turn) => (turn.room < best.room ? turn : best)).turned;
}

/**
 * @param {Point[]} points
 * @returns {Point & { width: number, height: number }} The centre and size of the box around them.
 */
export function bounds(points) {
  const [xs, ys] = [points.map((point) => point.x), points.map((point) => point.y)];
  const [left, right, top, bottom] = [Math.min(...xs), Math.max(...xs), Math.min(...ys), Math.max(...ys)];
  return { x: (left + right) / 2, y: (top + bottom) / 2, width: right - left, height: bottom - top };
}

/** @returns {() => number} The Lehmer generator, with values between 0 and 1. */
function seeded() {
  let state = 1;
  return () => (state = (state * 48271) % 2147483647) / 2147483647;
}
