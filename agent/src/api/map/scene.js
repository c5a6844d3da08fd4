// Draws the fabric, and lets the reader pan, zoom, drag nodes and choose them.
// It draws in pixels, so zooming spreads the nodes and makes room for more names without enlarging anything.

import { classes, fill, set, svg } from "./dom.js";
import { costOf, pairOf } from "./fabric.js";
import { placeLabels } from "./labels.js";
import { arrange, bounds } from "./layout.js";

/** @import { Step } from "./api.js" */
/** @import { Fabric, Link, Router } from "./fabric.js" */
/** @import { Point } from "./layout.js" */

/**
 * @typedef {{ group: SVGGElement, dot: SVGCircleElement, halo: SVGCircleElement, label: SVGTextElement,
 *   title: SVGTitleElement }} NodeShape
 * @typedef {{ group: SVGGElement, strokes: SVGPathElement[], label: SVGTextElement,
 *   title: SVGTitleElement }} LinkShape
 * @typedef {{ ends: string[], steps: Step[] }} Focus
 * @typedef {{ node?: string, link?: string }} Target A node's name, a link's key, or neither.
 * @typedef {Target & { stranded: string[] }} Preview
 */

const MARGIN = { x: 70, y: 68 };
/** The longest that a link is drawn before any zoom, in pixels. */
const MAX_SCALE = 260;
/** How much more one axis may be stretched than the other, to fill the frame. */
const MAX_STRETCH = 1.7;
const MIN_ZOOM = 0.5;
const MAX_ZOOM = 40;
/** A press that moves less than this many pixels is a click. */
const SLOP = 4;
const PARALLEL_GAP = 14;
/** A link that is shorter on the screen has no room for its cost. */
const COSTED_LENGTH = 70;
const AREA_TINTS = 5;

/**
 * @param {Fabric} fabric
 * @param {string} area
 * @returns {string} The class that colours an area, if there are several.
 */
export function tintOf(fabric, area) {
  return fabric.areas.length > 1 ? `area-${fabric.areas.indexOf(area) % AREA_TINTS}` : "";
}

/**
 * Gives `shapes` exactly the wanted keys, and keeps the elements of those that it had.
 * @template {{ group: SVGGElement }} Shape
 * @param {Map<string, Shape>} shapes
 * @param {Map<string, unknown>} wanted
 * @param {SVGGElement} layer
 * @param {(key: string) => Shape} create
 */
function reconcile(shapes, wanted, layer, create) {
  for (const [key, shape] of shapes) {
    if (!wanted.has(key) && shapes.delete(key)) shape.group.remove();
  }
  for (const key of wanted.keys()) {
    if (shapes.has(key)) continue;
    const shape = create(key);
    shapes.set(key, shape);
    layer.append(shape.group);
  }
}

/**
 * @param {string} name
 * @returns {NodeShape}
 */
function nodeShape(name) {
  const parts = {
    title: svg("title", ""),
    halo: svg("circle", "halo"),
    dot: svg("circle", "dot"),
    label: svg("text", "", name),
  };
  const group = svg("g", "", ...Object.values(parts));
  group.dataset.name = name;
  return { group, ...parts };
}

/**
 * @param {string} key
 * @returns {LinkShape}
 */
function linkShape(key) {
  const [title, label] = [svg("title", ""), svg("text", "")];
  const strokes = ["grip", "wire", "flow"].map((kind) => svg("path", kind));
  const group = svg("g", "", title, ...strokes, label);
  group.dataset.key = key;
  return { group, strokes, label, title };
}

export class Scene {
  #root;
  #fabric;
  #layers = { links: svg("g", ""), nodes: svg("g", "") };
  /** @type {Map<string, NodeShape>} */
  #nodes = new Map();
  /** @type {Map<string, LinkShape>} */
  #links = new Map();
  /** @type {Map<string, Point>} */
  #places = new Map();
  /** The nodes and the linked pairs that the layout is of. */
  #arranged = "";
  #extent = { x: 0, y: 0, width: 0, height: 0 };
  #view = { zoom: 1, x: 0, y: 0 };
  /** @type {Focus} */
  #focus = { ends: [], steps: [] };
  /** @type {Preview} */
  #preview = { stranded: [] };
  #ruler = /** @type {CanvasRenderingContext2D} */ (document.createElement("canvas").getContext("2d"));
  #drawDue = false;

  /**
   * @param {Element} root
   * @param {Fabric} fabric
   * @param {(target: Target) => void} onClick
   */
  constructor(root, fabric, onClick) {
    this.#root = root;
    this.#fabric = fabric;
    root.append(this.#layers.links, this.#layers.nodes);
    new ResizeObserver(() => this.#redraw()).observe(root);
    this.#followPointer(/** @type {SVGSVGElement} */ (root), onClick);
  }

  /** Follows the fabric. What has failed is still a part of it, so a failure moves no node. */
  update() {
    const { nodes, links } = this.#fabric;
    const shape = [...new Set([...nodes.keys(), ...[...links.values()].map(pairOf)])].sort().join();
    if (shape !== this.#arranged) {
      this.#places = arrange([...nodes.keys()], [...links.values()]);
      this.#arranged = shape;
      this.#extent = bounds([...this.#places.values()]);
    }
    reconcile(this.#nodes, nodes, this.#layers.nodes, nodeShape);
    reconcile(this.#links, links, this.#layers.links, linkShape);
    this.#redraw();
  }

  /** Arranges the nodes afresh. */
  tidy() {
    this.#arranged = "";
    this.update();
    this.fit();
  }

  fit() {
    this.#extent = bounds([...this.#places.values()]);
    this.#view = { zoom: 1, x: 0, y: 0 };
    this.#redraw();
  }

  /**
   * @param {number} factor
   * @param {Point} [around] The point that stays still, in pixels from the centre.
   */
  zoom(factor, around = { x: 0, y: 0 }) {
    const { zoom, x, y } = this.#view;
    const ratio = Math.min(Math.max(zoom * factor, MIN_ZOOM), MAX_ZOOM) / zoom;
    this.#view = { zoom: zoom * ratio, x: around.x + (x - around.x) * ratio, y: around.y + (y - around.y) * ratio };
    this.#redraw();
  }

  /** @param {Focus} focus */
  highlight(focus) {
    this.#focus = focus;
    this.#redraw();
  }

  /** @param {Preview} preview */
  preview(preview) {
    this.#preview = preview;
    this.#redraw();
  }

  /**
   * @param {SVGSVGElement} root
   * @param {(target: Target) => void} onClick
   */
  #followPointer(root, onClick) {
    /** @type {(Point & Target & { dragging: boolean }) | null} */
    let press = null;
    root.addEventListener("pointerdown", (event) => {
      if (event.button !== 0 || !event.isPrimary) return;
      const target = /** @type {Element} */ (event.target);
      const node = target.closest(".node")?.getAttribute("data-name") ?? undefined;
      const link = target.closest(".link")?.getAttribute("data-key") ?? undefined;
      press = { x: event.clientX, y: event.clientY, node, link, dragging: false };
      root.setPointerCapture(event.pointerId);
    });
    root.addEventListener("pointermove", (event) => {
      if (!press || !event.isPrimary) return;
      const [dx, dy] = [event.clientX - press.x, event.clientY - press.y];
      if (!press.dragging && Math.hypot(dx, dy) < SLOP) return;
      press = { ...press, x: event.clientX, y: event.clientY, dragging: true };
      const place = this.#places.get(press.node ?? "");
      const [moved, scale] = place ? [place, this.#scale()] : [this.#view, { x: 1, y: 1 }];
      moved.x += dx / scale.x;
      moved.y += dy / scale.y;
      this.#redraw();
    });
    root.addEventListener("pointerup", () => press && !press.dragging && onClick(press));
    root.addEventListener("lostpointercapture", () => (press = null));
    root.addEventListener(
      "wheel",
      (event) => {
        event.preventDefault();
        const { left, top, width, height } = root.getBoundingClientRect();
        const pixels = event.deltaY * (event.deltaMode === WheelEvent.DOM_DELTA_PIXEL ? 1 : 30);
        this.zoom(Math.exp(-pixels / 400), {
          x: event.clientX - left - width / 2,
          y: event.clientY - top - height / 2,
        });
      },
      { passive: false },
    );
  }

  /** @returns {Point} Pixels for each unit of the layout. */
  #scale() {
    const { width, height } = this.#root.getBoundingClientRect();
    const x = Math.min(Math.max(width - 2 * MARGIN.x, 1) / this.#extent.width, MAX_SCALE);
    const y = Math.min(Math.max(height - 2 * MARGIN.y, 1) / this.#extent.height, MAX_SCALE);
    return { x: Math.min(x, y * MAX_STRETCH) * this.#view.zoom, y: Math.min(y, x * MAX_STRETCH) * this.#view.zoom };
  }

  #redraw() {
    if (this.#drawDue) return;
    this.#drawDue = true;
    requestAnimationFrame(() => {
      this.#drawDue = false;
      const [frame, scale] = [this.#root.getBoundingClientRect(), this.#scale()];
      const pixels = new Map(
        [...this.#places].map(([name, { x, y }]) => [
          name,
          {
            x: frame.width / 2 + this.#view.x + (x - this.#extent.x) * scale.x,
            y: frame.height / 2 + this.#view.y + (y - this.#extent.y) * scale.y,
          },
        ]),
      );
      const at = (/** @type {string} */ name) => pixels.get(name) ?? { x: 0, y: 0 };
      this.#root.classList.toggle("focused", this.#focus.steps.length > 0);
      this.#drawLinks(at);
      this.#drawNodes(at, frame, Math.min(scale.x, scale.y));
    });
  }

  /** @param {(name: string) => Point} at */
  #drawLinks(at) {
    const used = new Set(this.#focus.steps.map((step) => `${step.from} ${step.to} ${step.ifindex}`));
    const links = [...this.#fabric.links.values()].sort((a, b) => a.a_ifindex - b.a_ifindex);
    const costsDiffer = new Set(links.map(costOf)).size > 1;
    /** @type {Map<string, Link[]>} */
    const bundles = new Map();
    for (const link of links) bundles.set(pairOf(link), [...(bundles.get(pairOf(link)) ?? []), link]);
    for (const bundle of bundles.values()) {
      bundle.forEach((link, lane) => {
        const shape = this.#links.get(link.key);
        if (!shape) return;
        const [a, b, gone] = [at(link.a), at(link.b), link.goneAt !== null];
        const length = Math.hypot(b.x - a.x, b.y - a.y) || 1;
        const bend = ((lane - (bundle.length - 1) / 2) * PARALLEL_GAP) / length;
        const aside = (/** @type {number} */ share) => ({
          x: (a.x + b.x) / 2 - (b.y - a.y) * bend * share,
          y: (a.y + b.y) / 2 + (b.x - a.x) * bend * share,
        });
        const control = aside(2);
        for (const stroke of shape.strokes)
          set(stroke, { d: `M${a.x} ${a.y}Q${control.x} ${control.y} ${b.x} ${b.y}` });

        const backward = used.has(`${link.b} ${link.a} ${link.b_ifindex}`);
        const chosen = !gone && (backward || used.has(`${link.a} ${link.b} ${link.a_ifindex}`));
        const failing = link.key === this.#preview.link || [link.a, link.b].includes(this.#preview.node ?? "");
        const flags = classes({ link: true, chosen, backward, gone, failing, drained: link.drained && !gone });
        set(shape.group, { class: `${flags} ${tintOf(this.#fabric, link.area)}` });
        set(shape.label, aside(1));
        fill(shape.label, costsDiffer && !gone && length > COSTED_LENGTH ? [costOf(link)] : []);
        const state = gone ? "down" : link.drained ? "drained" : `cost ${costOf(link)}`;
        fill(shape.title, [`${link.a} – ${link.b}: ${state}, area ${link.area}`]);
      });
    }
  }

  /**
   * @param {(name: string) => Point} at
   * @param {DOMRect} frame
   * @param {number} spacing About the length of a link, in pixels.
   */
  #drawNodes(at, frame, spacing) {
    const { ends, steps } = this.#focus;
    const onPath = new Set([...ends, ...steps.map((step) => step.to)]);
    const radius = Math.min(Math.max(spacing / 8, 4), 10);
    const size = Math.round(Math.min(Math.max(spacing / 5, 10), 13));
    set(this.#layers.nodes, { "font-size": size });
    this.#ruler.font = `${size}px system-ui, sans-serif`;

    const pulls = new Map([...this.#nodes.keys()].map((name) => [name, { x: 0, y: 0, links: 0 }]));
    for (const link of this.#fabric.links.values()) {
      for (const [near, far] of [
        [link.a, link.b],
        [link.b, link.a],
      ]) {
        const [pull, dx, dy] = [pulls.get(near), at(far).x - at(near).x, at(far).y - at(near).y];
        const length = Math.hypot(dx, dy) || 1;
        if (pull) Object.assign(pull, { x: pull.x + dx / length, y: pull.y + dy / length, links: pull.links + 1 });
      }
    }

    const wishes = [...this.#fabric.nodes.values()].flatMap((node) => {
      const [shape, pull, { x, y }] = [this.#nodes.get(node.name), pulls.get(node.name), at(node.name)];
      if (!shape || !pull) return [];
      const flags = {
        node: true,
        self: node.name === this.#fabric.self,
        end: ends.includes(node.name),
        chosen: onPath.has(node.name),
        drained: node.drain !== "none",
        soft: node.drain === "soft",
        gone: node.cost === null,
        failing: node.name === this.#preview.node,
        stranded: this.#preview.stranded.includes(node.name),
      };
      set(shape.group, { class: classes(flags), transform: `translate(${x} ${y})` });
      set(shape.dot, { r: radius });
      set(shape.halo, { r: radius + 3 });
      fill(shape.title, [describe(node, flags.self)]);
      const marked = flags.drained || flags.gone || flags.stranded;
      const rank = flags.end || flags.self ? 3 : marked ? 2 : Number(flags.chosen);
      const box = { width: this.#ruler.measureText(node.name).width + 4, height: size + 3 };
      const away = { x: -pull.x, y: -pull.y };
      return [{ shape, rank, links: pull.links, x, y, radius: radius + (rank === 3 ? 4 : 0), away, ...box }];
    });
    wishes.sort((a, b) => b.rank - a.rank || b.links - a.links);
    placeLabels(wishes, frame).forEach((offset, index) => {
      const { shape, rank } = wishes[index];
      set(shape.label, offset ?? { x: 0, y: -radius - size });
      shape.group.classList.toggle("crowded", offset === null && rank < 3);
    });
  }
}

/**
 * @param {Router} node
 * @param {boolean} self
 * @returns {string}
 */
function describe(node, self) {
  const reach = self ? "this node" : node.cost === null ? "unreachable" : `cost ${node.cost}`;
  return `${node.name}: ${reach}${node.drain === "none" ? "" : `, drained (${node.drain})`}`;
}
