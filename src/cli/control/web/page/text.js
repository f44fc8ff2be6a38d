// Elements and words. Whatever the server sends enters the page through textContent alone.

/**
 * @param {string} tag
 * @param {string} className
 * @param {...(Node | string)} children
 */
export function element(tag, className, ...children) {
  const made = document.createElement(tag);
  made.className = className;
  made.append(...children);
  return made;
}

/** @param {string} selector */
export function find(selector) {
  const found = document.querySelector(selector);
  if (!found) throw new Error(`the page has no ${selector}`);
  return found;
}

/**
 * Leaves unchanged text alone, so that it can be selected and copied.
 * @param {Element} target
 * @param {string} text
 */
export function setText(target, text) {
  if (target.textContent !== text) target.textContent = text;
}

/**
 * The same for children.
 * @param {Element} target
 * @param {Element[]} children
 */
export function setChildren(target, children) {
  const same = (/** @type {Element} */ child, /** @type {number} */ index) =>
    child.isEqualNode(target.children.item(index));
  if (children.length !== target.children.length || !children.every(same)) {
    target.replaceChildren(...children);
  }
}

/** @param {number} bytes */
export function size(bytes) {
  const units = ["B", "kB", "MB", "GB", "TB", "PB", "EB"];
  const rounded = Number(Math.round(bytes).toPrecision(3));
  const power = Math.floor(Math.log10(Math.max(rounded, 1)) / 3);
  return `${rounded / 1000 ** power} ${units[power]}`;
}

/** @param {number} share From 0 to 1. */
export function percent(share) {
  return `${Math.floor(share * 100)}%`;
}
