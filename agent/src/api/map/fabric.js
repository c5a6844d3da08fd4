// The graph of all areas. A failed link is in no topology, so it is taken from the agent's events, to show it as down.

/** @import { Drain, Topology, TopologyEvent, TopologyLink } from "./api.js" */

/**
 * @typedef {{ name: string, drain: Drain, cost: number | null }} Router
 * @typedef {TopologyLink & { key: string, area: string, goneAt: number | null }} Link
 */

const MEMORY_MS = 10 * 60_000;

const collator = new Intl.Collator("en", { numeric: true });

/**
 * Sorts `leaf2` before `leaf10`. No two names tie, not even `leaf2` and `leaf02`.
 * @param {string} a
 * @param {string} b
 * @returns {number}
 */
export function byName(a, b) {
  return collator.compare(a, b) || Number(a > b) - Number(a < b);
}

/**
 * @param {TopologyLink} link
 * @returns {string} What parallel links have in common.
 */
export function pairOf(link) {
  return `${link.a} ${link.b}`;
}

/**
 * @param {TopologyLink} link
 * @returns {string}
 */
export function costOf(link) {
  return link.cost === link.reverse_cost ? `${link.cost}` : `${link.cost}/${link.reverse_cost}`;
}

/**
 * @param {TopologyLink} link
 * @returns {string}
 */
function keyOf(link) {
  return `${pairOf(link)} ${link.a_ifindex} ${link.b_ifindex}`;
}

/**
 * @param {Topology} topology
 * @returns {{ nodes: Map<string, Router>, links: Map<string, Link> }} A border node appears once, at its best cost.
 */
function merge(topology) {
  /** @type {Map<string, Router>} */
  const nodes = new Map();
  /** @type {Map<string, Link>} */
  const links = new Map();
  for (const area of topology.areas) {
    for (const node of area.nodes) {
      const best = nodes.get(node.name)?.cost ?? Infinity;
      if ((node.cost ?? Infinity) <= best) nodes.set(node.name, node);
    }
    for (const link of area.links) {
      const key = keyOf(link);
      links.set(key, { ...link, key, area: area.name, goneAt: null });
    }
  }
  return { nodes, links };
}

export class Fabric {
  /** The node whose view this is. */
  self = "";
  /** @type {string[]} */
  areas = [];
  /** @type {Map<string, Router>} */
  nodes = new Map();
  /** @type {Map<string, Link>} */
  links = new Map();
  /** What was gone by this time, on the agent's clock, is not shown. */
  #forgotten = -Infinity;

  /**
   * It depends on nothing that the page has seen before, so every page shows the same.
   * @param {Topology} topology
   * @param {TopologyEvent[]} events The oldest first.
   */
  update(topology, events) {
    const { nodes, links } = merge(topology);
    /** @type {Map<string, Link>} */
    const gone = new Map();
    const seen = new Set();
    for (const { kind, link, area, time_ms, age_ms } of events) {
      if (!link) continue;
      const key = keyOf(link);
      if (kind === "link_down" && age_ms < MEMORY_MS && time_ms > this.#forgotten) {
        gone.set(key, { ...link, key, area, goneAt: time_ms });
      } else if (kind === "link_up" && !seen.has(key)) {
        // An interface that is made again has a new index, so its link comes back under another key.
        const replaced = [...gone.values()].find((old) => pairOf(old) === pairOf(link) && !links.has(old.key));
        if (replaced) gone.delete(replaced.key);
      }
      seen.add(key);
    }
    for (const [key, link] of gone) {
      if (!links.has(key)) links.set(key, link);
      for (const name of [link.a, link.b]) {
        if (!nodes.has(name)) nodes.set(name, { name, drain: "none", cost: null });
      }
    }
    this.self = topology.node;
    this.areas = topology.areas.map((area) => area.name);
    this.nodes = nodes;
    this.links = links;
  }

  /** Drops what is gone, from the next update on. */
  forget() {
    // The agent works each time out afresh, so it can differ by a rounding.
    this.#forgotten = Math.max(this.#forgotten, ...[...this.links.values()].map((link) => (link.goneAt ?? 0) + 2));
  }
}
