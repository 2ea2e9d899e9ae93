
// Searching and sorting the table by symbol. A click on a row draws that symbol's fan.

const byName = new Intl.Collator("en", { numeric: true }).compare;

function sortBy(table, heading) {
  const column = heading.cellIndex;
  const sign = heading.ariaSort === "ascending" ? -1 : 1;
  for (const other of table.tHead.rows[0].cells) other.ariaSort = null;
  heading.ariaSort = sign > 0 ? "ascending" : "descending";
  const text = (row) => row.cells[column].firstChild.textContent;
  const figure = (row) => parseFloat(text(row).replace(/^<.*/, "0"));
  const compare = column === 0
    ? (a, b) => sign * byName(text(a), text(b))
    : (a, b) => isNaN(figure(a)) - isNaN(figure(b)) || sign * (figure(a) - figure(b)) || 0;
  table.tBodies[0].append(...[...table.tBodies[0].rows].sort(compare));
}

for (const section of document.querySelectorAll(".by-symbol")) {
  const table = section.querySelector("table");
  for (const heading of table.tHead.rows[0].cells) {
    const button = document.createElement("button");
    button.append(...heading.childNodes);
    button.onclick = () => sortBy(table, heading);
    heading.append(button);
  }
  section.querySelector("input").oninput = ({ target }) => {
    const words = target.value.toLowerCase().split(/[\s,]+/).filter(Boolean);
    for (const row of table.tBodies[0].rows) {
      const name = row.cells[0].textContent.toLowerCase();
      row.hidden = words.length > 0 && !words.some((word) => name.includes(word));
    }
  };
  table.tBodies[0].onclick = ({ target }) => {
    const list = document.getElementById("symbol");
    list.selectedIndex = series.symbols.indexOf(target.closest("tr").cells[0].firstChild.textContent);
    list.dispatchEvent(new Event("change"));
    list.closest("section").scrollIntoView({ block: "center" });
  };
}
