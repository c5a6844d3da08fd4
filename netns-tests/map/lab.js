// A lab that serves its map, driven through `weft lab`.

import { execFileSync } from "node:child_process";
import { mkdtempSync, rmSync, writeFileSync } from "node:fs";
import { request } from "node:http";
import { tmpdir } from "node:os";
import { join } from "node:path";
import { setTimeout } from "node:timers/promises";

export const PATIENCE_MS = 60_000;

export class Lab {
  #directory = mkdtempSync(join(tmpdir(), "weft-map-"));
  /** The address of the first node's map. */
  url = "";

  /** @param {string} topology */
  constructor(topology) {
    this.url = JSON.parse(this.run("up", topology, "--web", "--json")).web;
  }

  /**
   * @param {...string} args Those of `weft lab`.
   * @returns {string}
   */
  run(...args) {
    const env = { ...process.env, WEFT_LAB_DIR: join(this.#directory, "labs") };
    return execFileSync(process.env.WEFT ?? "weft", ["lab", ...args], { env, encoding: "utf8", stdio: "pipe" });
  }

  /**
   * @param {string} node
   * @param {string} command It is split at spaces.
   * @returns {string}
   */
  exec(node, command) {
    return this.run("exec", node, ...command.split(" "));
  }

  /**
   * @param {string} name
   * @param {string} content
   * @returns {string} The path.
   */
  write(name, content) {
    const path = join(this.#directory, name);
    writeFileSync(path, content);
    return path;
  }

  /**
   * Unlike `fetch`, this can send any Host.
   * @param {string} method
   * @param {string} path
   * @param {Record<string, string>} [headers]
   * @returns {Promise<import("node:http").IncomingMessage>}
   */
  send(method, path, headers = {}) {
    return new Promise((resolve, reject) => {
      const options = { method, headers, agent: false };
      request(new URL(path, this.url), options, (reply) => resolve(reply.resume()))
        .on("error", reject)
        .end();
    });
  }

  remove() {
    this.run("down");
    rmSync(this.#directory, { recursive: true });
  }
}

/**
 * Repeats `check` until it passes, and fails with its last error.
 * @param {() => Promise<void>} check
 */
export async function eventually(check) {
  for (const began = Date.now(); ; await setTimeout(100)) {
    try {
      return await check();
    } catch (error) {
      if (Date.now() - began > PATIENCE_MS) throw error;
    }
  }
}
