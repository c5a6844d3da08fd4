// Polls the agent, and joins the controls to the map and the panels.

import { get, reason } from "./api.js";
import { byId } from "./dom.js";
import { Fabric } from "./fabric.js";
import * as panels from "./panels.js";
import { Scene } from "./scene.js";

/** @import { Step } from "./api.js" */

const POLL_MS = 1000;
/** Routes, paths and transactions cost the agent more, so they are read on a sign of change, or after this long. */
const DETAIL_MS = 15_000;
const MAX_ROUTES = 500;
const MAX_PATHS = 512;
const MAX_TRANSACTIONS = 30;
const MAX_REROUTES = 100;
const HINT =
  "Click a node for the paths to it, then another for the paths between the two. " +
  "A click on a node or a link also shows what its failure would do.";

const [from, to, filter] = ["from", "to", "filter"].map((id) => /** @type {HTMLInputElement} */ (byId(id)));
const fabric = new Fabric();
const scene = new Scene(byId("scene"), fabric, ({ node, link }) => {
  if (node) choose(from.value ? "" : to.value, node, node);
  else choose("", "", link);
});

/** What the page last showed, to tell when it must read or draw again. */
const last = { topology: "", detail: "", detailAt: -Infinity };
/** Ends the wait between two polls. */
let wake = () => {};

/**
 * The URL keeps the choices, so that a view can be shared.
 * @returns {{ from: string, to: string, fail: string }} The ends of the paths, and the node or link to preview.
 */
function chosen() {
  const fragment = new URLSearchParams(location.hash.slice(1));
  return { from: fragment.get("from") ?? "", to: fragment.get("to") ?? "", fail: fragment.get("fail") ?? "" };
}

/**
 * @param {string} start Empty for the agent's own node.
 * @param {string} end
 * @param {string} [fail] A node's name or a link's key.
 */
function choose(start, end, fail = "") {
  const given = Object.entries({ from: start.trim(), to: end.trim(), fail }).filter(([, value]) => value);
  history.replaceState(null, "", `#${new URLSearchParams(given)}`);
  followFragment();
}

function followFragment() {
  ({ from: from.value, to: to.value } = chosen());
  wake();
}

async function refreshPaths() {
  const { fail, ...query } = chosen();
  const found = query.to ? await get("v1/paths", { ...query, limit: MAX_PATHS }).catch(reason) : HINT;
  const paths = typeof found === "string" ? [] : found.paths;
  const ends = [query.from || (query.to && fabric.self), query.to, ...paths.map((path) => path.at(-1)?.to ?? "")];
  const point = (/** @type {Step[] | null} */ path) => scene.highlight({ ends, steps: path ?? paths.flat() });
  panels.showPaths(found, point);
  point(null);
}

async function refreshPreview() {
  const { fail } = chosen();
  // A link's key has its two nodes and their interfaces' indexes, with spaces between.
  const [a, b, ifindex] = fail.split(" ");
  /** @type {Record<string, string>} */
  const change = b ? { "fail-link": `${a}:${ifindex} ${b}` } : { "fail-node": a };
  const found = fail && (await get("v1/what-if", { ...change, limit: MAX_REROUTES }).catch(reason));
  // A node that fails reaches nobody, so for this node the question is what becomes of the others.
  const stranded = typeof found === "string" ? [] : fail === found.from ? found.separated : found.cut_off;
  panels.showPreview(b ? `${a} – ${b}` : a, found, stranded);
  scene.preview(b ? { link: fail, stranded } : { node: a, stranded });
}

async function refreshRoutes() {
  const text = filter.value.trim().toLowerCase();
  const loaded = await get("v1/routes", { limit: MAX_ROUTES + 1 });
  const matches = loaded
    .slice(0, MAX_ROUTES)
    .filter((route) => panels.routeCells(route).join(" ").toLowerCase().includes(text));
  // A whole address or prefix is for the agent to look up: it knows every route, and which is the longest match.
  const found = /^[\da-f]*[.:][\da-f.:/]+$/.test(text) ? await get("v1/routes", { prefix: text }).catch(reason) : "";
  const onChoose = (/** @type {string} */ prefix) => choose(from.value, prefix);
  if (typeof found !== "string") return panels.showRoutes(found, `the route to ${text}`, onChoose);
  const scope = loaded.length > MAX_ROUTES ? `the first ${MAX_ROUTES}` : `${loaded.length}`;
  panels.showRoutes(matches, text ? (!matches.length && found) || `${matches.length} of ${scope}` : scope, onChoose);
}

async function refreshTransactions() {
  panels.showTransactions(await get("scheduler/txn-history", { limit: MAX_TRANSACTIONS }));
}

async function refresh() {
  // The status comes first, so that a topology is never older than the word that the agent is initialized.
  const status = await get("v1/status");
  const [topology, interfaces] = await Promise.all([get("v1/topology"), get("v1/interfaces")]);
  // After the topology, so that a link which it lacks is among the events, and never drops out of the picture.
  const events = await get("v1/events");
  panels.showStatus(status);
  panels.showInterfaces(interfaces);
  // An agent that is starting has not seen the whole fabric yet, and what it lacks has not failed.
  if (status.initialized || !fabric.self) fabric.update(topology, events);
  panels.showEvents(events);
  panels.showFabric(fabric, status);
  const drawn = JSON.stringify([[...fabric.nodes.values()], [...fabric.links.values()]], (key, value) =>
    key === "goneAt" ? value !== null : value,
  );
  if (drawn !== last.topology) scene.update();
  last.topology = drawn;

  const detail = JSON.stringify([drawn, status.areas, status.events, status.fib?.transactions, chosen(), filter.value]);
  if (detail === last.detail && performance.now() - last.detailAt < DETAIL_MS) return;
  await Promise.all([refreshPaths(), refreshPreview(), refreshRoutes(), refreshTransactions()]);
  Object.assign(last, { detail, detailAt: performance.now() });
}

/** One poll runs at a time, so a slow agent gets no queue of requests and no reply overtakes another. */
async function poll() {
  for (;;) {
    const woken = new Promise((resolve) => (wake = () => resolve(null)));
    if (!document.hidden) {
      await refresh().then(
        () => panels.showConnection(null),
        (error) => panels.showConnection(`${error}`),
      );
    }
    setTimeout(wake, POLL_MS);
    await woken;
  }
}

from.onchange = to.onchange = () => choose(from.value, to.value);
filter.oninput = document.onvisibilitychange = () => wake();
window.onhashchange = followFragment;
byId("swap").onclick = () => choose(to.value, from.value || fabric.self);
byId("end-preview").onclick = () => choose(from.value, to.value);
byId("zoom-in").onclick = () => scene.zoom(1.5);
byId("zoom-out").onclick = () => scene.zoom(1 / 1.5);
byId("fit").onclick = () => scene.fit();
byId("tidy").onclick = () => {
  fabric.forget();
  scene.tidy();
  wake();
};
byId("expand").onclick = () =>
  byId("expand").setAttribute("aria-pressed", `${document.body.classList.toggle("expanded")}`);

followFragment();
poll();
