// Building the page. Text only ever becomes a text node, so a symbol's name cannot become markup.

export const byId = (id) => document.getElementById(id);

export function element(tag, { style = {}, ...properties } = {}, ...children) {
  const node = Object.assign(document.createElement(tag), properties);
  for (const [name, value] of Object.entries(style)) node.style.setProperty(name, value);
  node.append(...children);
  return node;
}

export function drawing(tag, attributes, ...children) {
  const node = document.createElementNS("http://www.w3.org/2000/svg", tag);
  for (const [name, value] of Object.entries(attributes)) node.setAttribute(name, value);
  node.append(...children);
  return node;
}

const cell = (tag, content) =>
  content?.localName === tag ? content : element(tag, {}, content);

export const row = (properties, ...cells) =>
  element("tr", properties, ...cells.map((content) => cell("td", content)));

export const tile = (label, value, note, tone = "") =>
  element("div", { className: `tile ${tone}`, title: `${label}: ${note}` },
    element("span", {}, label), element("b", {}, value), element("span", {}, note));

export function fillTable(id, headings, rows) {
  const head = element("tr", {}, ...headings.map((content) => cell("th", content)));
  byId(id).replaceChildren(element("thead", {}, head), element("tbody", {}, ...rows));
}

/** Options are left alone unless they differ, so that an open list stays open. */
export function fillSelect(id, values, chosen, label = String) {
  const select = byId(id);
  const present = [...select.options].map((option) => option.value);
  if (present.join("\n") !== values.join("\n")) {
    select.replaceChildren(...values.map((value) => new Option(label(value), value)));
  }
  if (select.value !== String(chosen)) select.value = chosen;
}

/** A legend, from [colour, text, shape] entries. */
export function fillKey(id, entries) {
  const item = ([colour, text, shape = ""]) =>
    element("span", {}, element("i", { className: shape, style: { "--swatch": colour } }), text);
  byId(id).replaceChildren(...entries.map(item));
}

export const colour = (name) =>
  getComputedStyle(document.documentElement).getPropertyValue(`--${name}`).trim();
