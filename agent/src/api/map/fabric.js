// The graph of all areas. The agent forgets a failed link at once; the page remembers it, to show it as down.

/** @import { Drain, Topology, TopologyLink } from "./api.js" */

/**
 * @typedef {{ name: string, drain: Drain, cost: number | null, goneAt: number | null }} Router
 * @typedef {TopologyLink & { key: string, area: string, goneAt: number | null }} Link
 * @typedef {{ at: number, tone: "good" | "warn" | "bad" | "", text: string }} Change
 */

const MEMORY_MS = 10 * 60_000;
const MAX_CHANGES = 100;

/** Sorts `leaf2` before `leaf10`. */
export const byName = new Intl.Collator("en", { numeric: true }).compare;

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
      if ((node.cost ?? Infinity) <= best) nodes.set(node.name, { ...node, goneAt: null });
    }
    for (const link of area.links) {
      const key = `${pairOf(link)} ${link.a_ifindex} ${link.b_ifindex}`;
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
  /** @type {Change[]} The newest first. */
  changes = [];

  /**
   * @param {Topology} topology
   * @param {number} now
   */
  update(topology, now) {
    const { nodes, links } = merge(topology);
    if (topology.node === this.self) {
      const changes = [...this.#compareLinks(links, now), ...this.#compareNodes(nodes, now)];
      const dated = changes.map(([tone, text]) => ({ at: now, tone, text }));
      this.changes = [...dated.reverse(), ...this.changes].slice(0, MAX_CHANGES);
    }
    this.self = topology.node;
    this.areas = topology.areas.map((area) => area.name);
    this.nodes = nodes;
    this.links = links;
    this.forget(now - MEMORY_MS);
  }

  /** @param {number} time What was gone by then is dropped. */
  forget(time) {
    for (const [name, node] of this.nodes) {
      if (node.goneAt !== null && node.goneAt <= time) this.nodes.delete(name);
    }
    for (const [key, link] of this.links) {
      const loose = !this.nodes.has(link.a) || !this.nodes.has(link.b);
      if (loose || (link.goneAt !== null && link.goneAt <= time)) this.links.delete(key);
    }
  }

  /**
   * @param {Map<string, Router>} nodes Gains those that are gone.
   * @param {number} now
   * @returns {Generator<[Change["tone"], string]>}
   */
  *#compareNodes(nodes, now) {
    for (const [name, old] of this.nodes) {
      if (!nodes.has(name)) nodes.set(name, { ...old, cost: null, goneAt: old.goneAt ?? now });
    }
    for (const [name, node] of nodes) {
      const old = this.nodes.get(name);
      const [was, is] = [(old?.cost ?? null) !== null, node.cost !== null];
      if (was !== is) yield is ? ["good", `${name} is reachable`] : ["bad", `${name} is unreachable`];
      if ((old?.drain ?? "none") === node.drain) continue;
      yield node.drain === "none" ? ["good", `${name} is in service`] : ["warn", `${name} is drained (${node.drain})`];
    }
  }

  /**
   * @param {Map<string, Link>} links Gains those that are gone.
   * @param {number} now
   * @returns {Generator<[Change["tone"], string]>}
   */
  *#compareLinks(links, now) {
    const fresh = new Set();
    for (const [key, link] of links) {
      const [old, name] = [this.links.get(key), `${link.a} – ${link.b}`];
      if (!old) fresh.add(pairOf(link));
      if (!old || old.goneAt !== null) yield ["good", `${name} is up`];
      else if (old.drained !== link.drained)
        yield link.drained ? ["warn", `${name} is drained`] : ["good", `${name} is in service`];
      else if (costOf(old) !== costOf(link)) yield ["", `${name} costs ${costOf(link)}`];
    }
    for (const [key, old] of this.links) {
      // An interface that is made again has a new index, so its link comes back under another key.
      if (links.has(key) || fresh.has(pairOf(old))) continue;
      if (old.goneAt === null) yield ["bad", `${old.a} – ${old.b} is down`];
      links.set(key, { ...old, goneAt: old.goneAt ?? now });
    }
  }
}
