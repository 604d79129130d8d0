"use strict";

// Sorting. A cell's data-value is its number; a cell with none sorts by its text, or last.
const collator = new Intl.Collator(undefined, { numeric: true });

function sortBy(title) {
  const body = title.closest("table").tBodies[0];
  const isFigure = title.classList.contains("number");
  const before = title.getAttribute("aria-sort");
  const descending = before ? before === "ascending" : isFigure;
  for (const other of title.parentNode.cells) other.removeAttribute("aria-sort");
  title.setAttribute("aria-sort", descending ? "descending" : "ascending");

  const keyed = Array.from(body.rows, (row) => {
    const cell = row.cells[title.cellIndex];
    return { row, text: cell.textContent, value: Number(cell.dataset.value) };
  });
  keyed.sort((a, b) => {
    const unknown = isNaN(a.value) - isNaN(b.value);
    const order = isNaN(a.value) ? collator.compare(a.text, b.text) : a.value - b.value;
    return unknown || (descending ? -order : order);
  });
  // Emptied first, since moving rows within a long table is slow.
  body.replaceChildren();
  for (const { row } of keyed) body.append(row);
}

for (const title of document.querySelectorAll(".sortable th")) {
  title.addEventListener("click", () => sortBy(title));
}

// Filtering, of the table of VMs and of their cards.
const [find, show] = ["find", "show"].map((id) => document.getElementById(id));

function filter() {
  const wanted = find.value.trim().toLowerCase();
  const rows = Array.from(document.querySelectorAll("#vms tbody tr"));
  for (const row of rows) {
    const names = Array.from(row.querySelectorAll("bdi"), (name) => name.textContent.toLowerCase());
    const isShown = ["", row.dataset.verdict].includes(show.value);
    row.hidden = !isShown || !names.some((name) => name.includes(wanted));
    document.getElementById(row.dataset.card).hidden = row.hidden;
  }
  const count = rows.filter((row) => !row.hidden).length;
  document.getElementById("matches").textContent = count < rows.length ? `${count} shown` : "";
}

if (find) {
  document.getElementById("controls").hidden = false;
  find.addEventListener("input", filter);
  show.addEventListener("change", filter);
  // A link in the summary must not lead to something that is filtered out.
  for (const link of document.querySelectorAll("#actions a")) {
    link.addEventListener("click", () => {
      [find.value, show.value] = ["", link.dataset.show ?? ""];
      filter();
    });
  }
}
