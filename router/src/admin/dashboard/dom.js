// Builds and updates the page. Strings only ever become text nodes and attribute values, never markup.

const SVG_TAGS = new Set(["svg", "path", "line", "rect", "text"]);

export const byId = (id) => document.getElementById(id);

/** An element. Attributes and children that are null, undefined or false are left out. */
export function el(tag, attributes, ...children) {
  const isGiven = (value) => value != null && value !== false;
  const node = SVG_TAGS.has(tag)
    ? document.createElementNS("http://www.w3.org/2000/svg", tag)
    : document.createElement(tag);
  for (const [name, value] of Object.entries(attributes)) {
    if (isGiven(value)) node.setAttribute(name, value);
  }
  node.append(...children.flat(Infinity).filter(isGiven));
  return node;
}

/** Makes the children of `parent` equal to `wanted`, keeping what it can, so that focus and selection survive. */
export function sync(parent, wanted) {
  const current = [...parent.childNodes];
  wanted.forEach((node, index) => {
    const old = current[index];
    if (!old) parent.append(node);
    else if (old.isEqualNode(node)) return;
    else if (node instanceof Element && old.cloneNode().isEqualNode(node.cloneNode())) sync(old, [...node.childNodes]);
    else old.replaceWith(node);
  });
  current.slice(wanted.length).forEach((node) => node.remove());
}

export const name = (text) => el("span", { class: "name", title: text }, text);
export const badge = (text, tone = "", title = null) => el("span", { class: `badge ${tone}`, title }, text);
export const numberCell = (...content) => el("td", { class: "number" }, content);
export const emptyRow = (text) => el("tr", {}, el("td", { class: "empty", colspan: 9 }, text));

/** A button that `actions.js` handles. `target` names what it acts on, such as `{ group: "cloud" }`. */
export function button(label, action, target = {}, style = null) {
  return el(
    "button",
    { type: "button", class: style, "data-action": action, "data-target": JSON.stringify(target) },
    label,
  );
}

export const count = (number) => number.toLocaleString("en");
export const percent = (fraction) => `${Math.round(fraction * 100)}%`;

export function duration(seconds) {
  const whole = Math.round(seconds);
  const pair = (large, big, small, little) => (small ? `${large}${big} ${small}${little}` : `${large}${big}`);
  if (whole < 60) return `${whole}s`;
  if (whole < 3600) return pair(Math.floor(whole / 60), "m", whole % 60, "s");
  return pair(Math.floor(whole / 3600), "h", Math.floor((whole % 3600) / 60), "m");
}

export function size(bytes) {
  const power = Math.min(3, Math.floor(Math.log2(Math.max(bytes, 1)) / 10));
  return `${Number((bytes / 1024 ** power).toFixed(1))} ${["B", "KiB", "MiB", "GiB"][power]}`;
}
