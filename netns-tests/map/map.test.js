// The live map and its listener, as a browser meets them. The tests share one lab, and each mends what it breaks.

import assert from "node:assert/strict";
import { execSync } from "node:child_process";
import { join } from "node:path";
import { after, before, describe, it } from "node:test";
import { chromium } from "playwright-core";
import { Lab, PATIENCE_MS, eventually } from "./lab.js";

/** @import { Browser, Page } from "playwright-core" */
/** @import { Topology } from "../../agent/src/api/map/api.js" */

/** As long as Linux allows, with markup, both quotes, and a character that turns text around. */
const HOSTILE = "<img><b>\"'&\u202ex";
const HOSTILE_SHOWN = "<img><b>\"'&\\u{202e}x";

/** @type {Lab} */
let lab;
/** @type {Browser} */
let browser;

/**
 * Opens the map for one test. That fails if a script throws, breaks the policy or asks another origin for anything.
 * @param {(page: Page) => Promise<void>} test
 * @param {{ fragment?: string, topology?: Topology }} [options] The page gets `topology` in place of the lab's.
 */
async function withMap(test, { fragment = "", topology } = {}) {
  const page = await browser.newPage({ viewport: { width: 1360, height: 820 }, reducedMotion: "reduce" });
  /** @type {string[]} */
  const faults = [];
  page.setDefaultTimeout(PATIENCE_MS);
  page.on("pageerror", (error) => faults.push(`${error}`));
  page.on("request", (request) => request.url().startsWith(lab.url) || faults.push(request.url()));
  page.on("console", (message) => /Content Security Policy/i.test(message.text()) && faults.push(message.text()));
  if (topology) {
    await page.route("**/v1/topology", (route) => route.fulfill({ json: topology }));
    await page.route("**/v1/events", (route) => route.fulfill({ json: [] }));
  }
  try {
    await page.goto(lab.url + fragment);
    await reads(page, "#connection", ["live"]);
    await test(page);
  } finally {
    await page.close();
    assert.deepEqual(faults, []);
  }
}

/**
 * Waits until the elements that `selector` finds have exactly these texts, in any order.
 * @param {Page} page
 * @param {string} selector
 * @param {string[]} texts
 */
function reads(page, selector, texts) {
  return eventually(async () =>
    assert.deepEqual((await page.locator(selector).allTextContents()).sort(), [...texts].sort()),
  );
}

/**
 * @param {Page} page
 * @param {string} selector
 * @param {number} count
 */
function counts(page, selector, count) {
  return eventually(async () => assert.equal(await page.locator(selector).count(), count, selector));
}

/**
 * @param {Page} page
 * @param {string} selector
 * @returns {Promise<DOMRect[]>} The boxes of those elements that are displayed.
 */
async function boxes(page, selector) {
  const all = await page
    .locator(selector)
    .evaluateAll((found) => found.map((it) => it.getBoundingClientRect().toJSON()));
  return all.filter((box) => box.width > 0);
}

/**
 * @param {Page} page
 * @param {string} name
 */
async function photograph(page, name) {
  await page.screenshot({ path: join(process.env.SCREENSHOTS ?? ".", `${name}.png`) });
}

/**
 * A wide-area network of 145 nodes in two areas: a ring of rings, each with two spurs, and one doubled link.
 * @returns {Topology}
 */
function backbone() {
  const name = (/** @type {number} */ node) =>
    node === 0 ? "spine0" : `${["Ash", "Marlow", "Kingsbury"][node % 3]}${node}`;
  const pairs = [
    [0, 1],
    [0, 1],
    [0, 73],
  ];
  for (let hub = 1; hub < 145; hub += 12) {
    for (let step = 0; step < 10; step++) pairs.push([hub + step, hub + ((step + 1) % 10)]);
    pairs.push([hub + 2, hub + 10], [hub + 7, hub + 11], [hub + 4, (hub + 12) % 144]);
  }
  const areas = ["east", "west"].map((area, half) => {
    const own = pairs.filter(([a]) => Number(a > 72) === half);
    const costs = { cost: 10, reverse_cost: 10, drained: false };
    return {
      name: area,
      nodes: [...new Set(own.flat())].map((node) => ({
        name: name(node),
        drain: /** @type {const} */ ("none"),
        cost: node,
      })),
      links: own.map(([a, b], index) => ({ a: name(a), b: name(b), a_ifindex: index, b_ifindex: index, ...costs })),
    };
  });
  return { node: name(0), areas };
}

describe("the live map", () => {
  before(async () => {
    lab = new Lab("clos:4x6");
    const executablePath = execSync("command -v chromium", { encoding: "utf8" }).trim();
    browser = await chromium.launch({ executablePath, args: ["--disable-gpu", "--disable-quic"] });
  });

  after(async () => {
    await browser?.close();
    lab?.remove();
  });

  it("refuses a Host that is neither an address nor localhost", async () => {
    for (const path of ["/", "/map/main.js", "/metrics", "/v1/topology", "/scheduler/txn-history"]) {
      for (const [host, status] of Object.entries({
        "localhost:1": 200,
        "[::1]": 200,
        "other.invalid": 403,
        "localhost.invalid": 403,
      })) {
        assert.equal((await lab.send("GET", path, { host })).statusCode, status, `${host}${path}`);
      }
    }
  });

  it("changes nothing and shows no user's key", async () => {
    lab.exec("spine0", "weft kv set secret value");
    const changes = [
      "/v1/drain",
      "/v1/stop",
      "/v1/reload",
      "/v1/kv/set",
      "/v1/prefixes/advertise",
      "/scheduler/downstream-resync",
    ];
    for (const path of changes) assert.equal((await lab.send("POST", path)).statusCode, 404, path);
    for (const path of ["/v1/kv/get?key=secret", "/v1/kv/dump"])
      assert.equal((await lab.send("GET", path)).statusCode, 404, path);
    assert.equal((await lab.send("PUT", "/v1/routes")).statusCode, 405);
  });

  it("has a policy under which the browser refuses markup and inline code", async () => {
    const policy = `${(await lab.send("GET", "/")).headers["content-security-policy"]}`;
    assert.match(policy, /^default-src 'none'; script-src 'self';/);
    assert.doesNotMatch(policy, /unsafe|\*|data:|http/);
    const page = await browser.newPage();
    await page.goto(lab.url);
    await assert.rejects(
      page.evaluate(() => void (document.body.innerHTML = "<b>")),
      /TrustedHTML/,
    );
    await page.close();
  });

  it("shows the fabric, the kernel's routes and the initialization", () =>
    withMap(async (page) => {
      await counts(page, ".node", 10);
      await counts(page, ".link", 24);
      await reads(page, ".node.self text", ["spine0"]);
      /** @type {{ name: string }[]} */
      const events = JSON.parse(lab.exec("spine0", "weft status --json")).events;
      assert.equal(events.at(-1)?.name, "INITIALIZED");
      await reads(
        page,
        "#timeline code",
        events.map((event) => event.name),
      );
      const inKernel = Object.entries({ "-4": 32, "-6": 128 }).flatMap(([family, length]) => {
        /** @type {{ dst: string }[]} */
        const routes = JSON.parse(lab.exec("spine0", `ip -json ${family} route show proto 99`));
        return routes.map((route) => `${route.dst}/${length}`);
      });
      assert.equal(inKernel.length, 18);
      await reads(page, "#routes tr:has(.good) button", inKernel);
    }));

  it("follows the paths between two clicked nodes through a drain and a failure", () =>
    withMap(async (page) => {
      const via = (/** @type {number[]} */ ...spines) => spines.map((spine) => `leaf0 → spine${spine} → leaf4`);
      await page.click('[data-name="leaf0"] .dot');
      await reads(page, "#paths li", ["spine0 → leaf0"]);
      await page.click('[data-name="leaf4"] .dot');
      await reads(page, "#paths li", via(0, 1, 2, 3));
      await counts(page, ".link.chosen", 8);
      const places = await boxes(page, ".node .dot");

      lab.exec("spine3", "weft drain");
      await reads(page, ".node.drained text", ["spine3"]);
      await reads(page, "#paths li", via(0, 1, 2));
      lab.run("link", "down", "spine1", "leaf4", "--no-wait");
      await reads(page, ".link.gone title", ["leaf4 – spine1: down, area default"]);
      await reads(page, "#paths li", via(0, 2));
      await counts(page, ".link.chosen", 4);
      await reads(page, "#changes li:nth-child(-n + 2) span", ["spine3 is drained (hard)", "leaf4 – spine1 is down"]);
      await page.click("#end-preview");
      await counts(page, ".failing:not(.key)", 0);
      assert.deepEqual(await boxes(page, ".node .dot"), places, "a failure has moved the nodes");
      await photograph(page, "light");
      await page.emulateMedia({ colorScheme: "dark" });
      await photograph(page, "dark");

      lab.exec("spine3", "weft undrain");
      lab.run("link", "up", "spine1", "leaf4");
      await reads(page, "#paths li", via(0, 1, 2, 3));
      await counts(page, ".link.gone, .node.drained", 0);
    }));

  it("previews the failure of a clicked link or node, and shows an earlier failure where it was", async () => {
    /** @type {DOMRect[]} */
    let places = [];
    await withMap(async (page) => {
      await counts(page, ".node", 10);
      await eventually(async () => assert.equal((places = await boxes(page, ".node .dot")).length, 10));
    });
    for (const spine of [1, 2, 3]) lab.run("link", "down", `spine${spine}`, "leaf5");
    await withMap(async (page) => {
      await counts(page, ".link.gone", 3);
      await reads(page, "#changes li:first-child span", ["leaf5 – spine3 is down"]);
      assert.deepEqual(await boxes(page, ".node .dot"), places);

      const [[leaf], [spine]] = await Promise.all(
        ["leaf5", "spine0"].map((name) => boxes(page, `[data-name="${name}"] .dot`)),
      );
      // Near the leaf, where no other link crosses it.
      const near = (/** @type {"x" | "y"} */ axis) => leaf[axis] + leaf.width / 2 + (spine[axis] - leaf[axis]) / 12;
      await page.mouse.click(near("x"), near("y"));
      await reads(page, "#preview-title", ["If leaf5 – spine0 fails"]);
      await reads(page, "#preview .verdict", ["Cut off: leaf5"]);
      await reads(page, ".node.stranded text", ["leaf5"]);
      await reads(page, "#preview .reroute > span", ["leaf5 → no route", "leaf5 → no route"]);
      await counts(page, ".link.failing", 1);
      await photograph(page, "preview-link");

      await page.click('[data-name="leaf2"] .dot');
      await reads(page, "#preview .verdict", ["Cut off: no other node"]);
      await reads(page, "#preview li:nth-child(2)", ["6 routes of spine0 would move, 2 would be lost"]);
      await reads(page, ".node.failing text", ["leaf2"]);
      await photograph(page, "preview-node");
      await page.click('[data-name="spine0"] .dot');
      await reads(page, "#preview .verdict", ["Cut off: leaf5"]);
      await page.click("#scene", { position: { x: 5, y: 5 } });
      await page.locator("#preview-panel").waitFor({ state: "hidden" });
      await counts(page, ".link:not(.gone)", 21);
    });
    for (const spine of [1, 2, 3]) lab.run("link", "up", `spine${spine}`, "leaf5");
  });

  it("gives a fabric one layout, whatever the order of its links and what the page showed before", async () => {
    /** @type {DOMRect[][]} */
    const layouts = [];
    const [usual, other] = [backbone(), backbone()];
    const places = async (/** @type {Page} */ page) => {
      await eventually(async () => assert.equal((await boxes(page, ".node .dot")).length, 145));
      layouts.push((await boxes(page, ".node .dot")).sort((a, b) => a.x - b.x || a.y - b.y));
    };
    await withMap(places, { topology: usual });
    const [west, late] = [other.areas[1], "Ash144"];
    west.nodes = west.nodes.filter(({ name }) => name !== late);
    west.links = west.links.filter(({ b }) => b !== late);
    await withMap(
      async (page) => {
        await counts(page, ".node", 144);
        other.areas = backbone().areas.map((area) => ({ ...area, links: area.links.reverse() }));
        await places(page);
      },
      { topology: other },
    );
    assert.deepEqual(layouts[1], layouts[0]);
  });

  it("marks a drained link", () =>
    withMap(async (page) => {
      lab.exec("spine0", "weft drain --interface eth0");
      await reads(page, ".link.drained title", ["leaf0 – spine0: drained, area default"]);
      lab.exec("spine0", "weft undrain --interface eth0");
      await counts(page, ".link.drained", 0);
    }));

  it("finds a route beyond those that it lists, with its paths and its transaction", () =>
    withMap(async (page) => {
      const bulk = Array.from({ length: 600 }, (_, number) => `2001:db8:1000:${number}::/64`);
      const file = lab.write("prefixes", bulk.join("\n"));
      lab.exec("spine2", `weft prefix advertise --file ${file}`);
      await reads(page, "#routes-note", ["the first 500"]);
      await page
        .locator("#transactions li", { hasText: "create route/2001:db8:1000:" })
        .first()
        .waitFor({ state: "attached" });
      await page.fill("#filter", "2001:db8:1000:599::7");
      await reads(page, "#routes button", ["2001:db8:1000:599::/64"]);
      await page.click("#routes button");
      await reads(page, "#paths-note", ["6 paths of cost 20"]);
      lab.exec("spine2", `weft prefix withdraw --file ${file}`);
      await reads(page, "#routes-note", ["no route holds 2001:db8:1000:599::7"]);
    }));

  it("keeps a hostile interface name and a hostile link as text", () =>
    withMap(
      async (page) => {
        const route = `[[route]]\nprefix = "192.0.2.0/24"\ninterface = ${JSON.stringify(HOSTILE)}`;
        lab.exec("spine0", `ip link add name ${HOSTILE} up type veth peer name spare`);
        lab.exec("spine0", "ip link set spare up");
        lab.exec("spine0", `weft apply ${lab.write("statics.toml", route)}`);
        for (const panel of ["#interfaces", "#routes", "#transactions"]) {
          await page.locator(panel, { hasText: HOSTILE_SHOWN }).waitFor();
        }
        await page.locator("#paths", { hasText: "no node is named `<img><b>`" }).waitFor();
        assert.equal(await page.locator("main img, main b").count(), 0);
        lab.exec("spine0", `weft apply ${lab.write("statics.toml", "# none")}`);
        lab.exec("spine0", "ip link delete spare");
      },
      { fragment: "#to=%3Cimg%3E%3Cb%3E" },
    ));

  it("says when the agent is silent, and takes its restart for no failure", () =>
    withMap(async (page) => {
      await page.context().setOffline(true);
      await reads(page, "#connection", ["no answer; retrying"]);
      await page.context().setOffline(false);
      lab.run("restart", "spine0");
      await reads(page, "#timeline-note", ["warm start"]);
      await reads(page, "#state", ["initialized"]);
      await reads(page, "#connection", ["live"]);
      await reads(page, "#changes span", []);
    }));

  it("stays readable at 145 nodes", () =>
    withMap(
      async (page) => {
        await counts(page, ".node", 145);
        await reads(page, "#areas .key", ["area east", "area west"]);
        await page.click("#expand");
        await eventually(async () => {
          const [[frame], dots, names] = await Promise.all(
            ["#scene", ".node .dot", ".node text"].map((it) => boxes(page, it)),
          );
          assert.ok(names.length >= 130, `only ${names.length} names are shown`);
          const all = [...dots, ...names];
          all.forEach((a, index) => {
            assert.ok(a.left >= frame.left && a.right <= frame.right && a.top >= frame.top && a.bottom <= frame.bottom);
            const covers = (/** @type {DOMRect} */ b) =>
              a.left < b.right && b.left < a.right && a.top < b.bottom && b.top < a.bottom;
            assert.equal(all.slice(0, index).find(covers), undefined, `something covers ${JSON.stringify(a)}`);
          });
        });
        await photograph(page, "large");
        const spread = async () => Math.max(...(await boxes(page, ".node .dot")).map((box) => box.x));
        const fitted = await spread();
        await page.click("#zoom-in");
        await eventually(async () => assert.ok((await spread()) > fitted));
        await page.click("#fit");
        await eventually(async () => assert.equal(await spread(), fitted));
      },
      { topology: backbone() },
    ));
});
