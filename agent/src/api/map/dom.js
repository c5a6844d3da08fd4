// Builds elements. A string only ever becomes a text node, whatever it holds.

/** Control characters, and those that are invisible or turn the text around them. */
const UNPRINTABLE = /[\p{Cc}\p{Cf}\p{Zl}\p{Zp}]/gu;

/**
 * @param {string} text
 * @returns {string}
 */
function printable(text) {
  return text.replace(UNPRINTABLE, (character) => `\\u{${character.codePointAt(0)?.toString(16)}}`);
}

/**
 * @param {Element} element
 * @param {(Node | string)[]} children
 */
export function fill(element, children) {
  element.replaceChildren(...children.map((child) => (typeof child === "string" ? printable(child) : child)));
}

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} classes
 * @param {...(Node | string)} children
 * @returns {HTMLElementTagNameMap[Tag]}
 */
export function html(tag, classes, ...children) {
  const element = document.createElement(tag);
  if (classes) element.className = classes;
  fill(element, children);
  return element;
}

/**
 * @template {keyof SVGElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string} classes
 * @param {...(Node | string)} children
 * @returns {SVGElementTagNameMap[Tag]}
 */
export function svg(tag, classes, ...children) {
  const element = document.createElementNS("http://www.w3.org/2000/svg", tag);
  if (classes) element.setAttribute("class", classes);
  fill(element, children);
  return element;
}

/**
 * @param {Element} element
 * @param {Record<string, string | number>} attributes
 */
export function set(element, attributes) {
  for (const [name, value] of Object.entries(attributes)) element.setAttribute(name, String(value));
}

/**
 * @param {Record<string, boolean>} flags
 * @returns {string} The names whose flag is set.
 */
export function classes(flags) {
  return Object.keys(flags)
    .filter((name) => flags[name])
    .join(" ");
}

/**
 * @param {string} id
 * @returns {HTMLElement}
 */
export function byId(id) {
  const element = document.getElementById(id);
  if (!element) throw new Error(`the page has no #${id}`);
  return element;
}

/** @type {Map<string, string>} */
const shown = new Map();

/**
 * Rebuilds an element only when its data has changed, so that a poll does not undo the reader's selection.
 * @param {string} id
 * @param {unknown} data
 * @param {() => (Node | string)[]} build
 */
export function show(id, data, build) {
  const text = JSON.stringify(data);
  if (shown.get(id) !== text) fill(byId(id), build());
  shown.set(id, text);
}

/**
 * @param {string} id
 * @param {string} text
 */
export function say(id, text) {
  show(id, text, () => [text]);
}
