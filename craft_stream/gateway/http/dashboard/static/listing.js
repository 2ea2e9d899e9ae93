// A table of symbols that can be searched and sorted, and draws only its first rows.

import { byId, element } from "./dom.js";
import * as format from "./format.js";

const MOST_ROWS = 100;
const SHORTEST_SEARCHED = 13;

const byText = new Intl.Collator("en", { numeric: true }).compare;

/** Items have a `name`, `flags` and the keys of the columns. The search box's id ends in -search. */
export class Listing {
  #id;
  #key;
  #isDescending = false;
  #titles;
  onchange = () => {};

  constructor(id) {
    this.#id = id;
    this.#search.oninput = () => this.onchange();
    byId(id).replaceChildren(element("thead"), element("tbody"));
  }

  get #search() {
    return byId(`${this.#id}-search`);
  }

  /** Those that match the search, in the chosen order. An item with no such figure goes last. */
  arrange(items) {
    const words = this.#search.value.toLowerCase().split(/[\s,]+/).filter(Boolean);
    const isNamed = ({ name }) => words.includes(name.toLowerCase());
    const matches = ({ name, flags }) =>
      words.some((word) => name.toLowerCase().includes(word) || flags.some((flag) => flag.split(/[ ?]/).includes(word)));
    const found = words.length ? items.filter(matches) : [...items];
    const key = this.#key;
    if (!key) return found.sort((a, b) => isNamed(b) - isNamed(a));
    const compare = key === "name" ? byText : (a, b) => a - b;
    const sign = this.#isDescending ? -1 : 1;
    return found.sort((a, b) => (a[key] === undefined) - (b[key] === undefined) || sign * compare(a[key], b[key]) || 0);
  }

  /** `columns` are [title, key, whether the largest come first]. Returns what was left off, in words. */
  draw(columns, items, makeRow, lastRows = []) {
    const table = byId(this.#id);
    // The headings stay, so that a click that spans a redraw still counts.
    if (this.#titles !== String(columns)) {
      this.#titles = String(columns);
      table.tHead.replaceChildren(element("tr", {}, ...columns.map((column) => this.#heading(...column))));
    }
    columns.forEach(([, key], i) => {
      const order = this.#isDescending ? "descending" : "ascending";
      table.tHead.rows[0].cells[i].ariaSort = key && key === this.#key ? order : null;
    });
    const found = this.arrange(items);
    const shown = found.slice(0, MOST_ROWS);
    table.tBodies[0].replaceChildren(...shown.map(makeRow), ...lastRows);
    this.#search.hidden = items.length < SHORTEST_SEARCHED && !this.#search.value;
    return shown.length < items.length ? `${format.count(shown.length)} of ${format.count(items.length)}` : "";
  }

  #heading(title, key, isLargestFirst = false) {
    const onclick = () => {
      this.#isDescending = key === this.#key ? !this.#isDescending : isLargestFirst;
      this.#key = key;
      this.onchange();
    };
    return element("th", {}, key ? element("button", { onclick, title: "Sort" }, title) : title);
  }
}
