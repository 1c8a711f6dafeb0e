"use strict";
// The tables hold every text. This only shows, hides and copies their nodes, so none is ever parsed.
const [search, matches, map, tip] = ["search", "matches", "map", "tip"].map(id => document.getElementById(id));
const rows = [...document.querySelectorAll("tr[data-cluster]")];
const rowOf = new Map(rows.map(row => [row.dataset.cluster, row]));
const tiles = [...map.querySelectorAll("a")];
const plain = text => text.normalize("NFKC").toLowerCase();
const linesOf = row => [...row.lastChild.childNodes].map(node => node.textContent);
const textOf = tile => plain([...linesOf(rowOf.get(tile.dataset.cluster)), tile.dataset.words].join("\n"));
const texts = new Map(tiles.map(tile => [tile.dataset.cluster, textOf(tile)]));

function filter() {
  const terms = plain(search.value).split(/\s+/).filter(Boolean);
  const fits = cluster => terms.every(term => term === cluster || texts.get(cluster).includes(term));
  for (const row of rows) row.hidden = !fits(row.dataset.cluster);
  for (const tile of tiles) tile.tabIndex = tile.classList.toggle("dim", !fits(tile.dataset.cluster)) ? -1 : 0;
  for (const group of document.querySelectorAll("details")) {
    group.hidden = !group.querySelector("tr[data-cluster]:not([hidden])");
    group.open = terms.length > 0 && !group.hidden;
  }
  const count = tiles.filter(tile => fits(tile.dataset.cluster)).length;
  matches.textContent = terms.length ? `${count} of ${tiles.length} clusters` : "";
}

search.addEventListener("input", filter);
// After Back, the browser fills the box again without an event, and only once the page is shown.
addEventListener("pageshow", () => setTimeout(() => search.value && filter()));

function showTip(tile, x, y) {
  const [cluster, size, share, about] = rowOf.get(tile.dataset.cluster).cells;
  const heading = `Cluster ${cluster.textContent}: ${size.textContent} rows, ${share.textContent}`;
  tip.replaceChildren(heading, document.createElement("br"), ...about.cloneNode(true).childNodes);
  tip.hidden = false;
  tip.style.left = `${Math.max(0, Math.min(x + 14, innerWidth - tip.offsetWidth - 20))}px`;
  tip.style.top = `${Math.max(0, y + 14 + tip.offsetHeight > innerHeight ? y - 14 - tip.offsetHeight : y + 14)}px`;
}

function goToRow(tile) {
  const row = rowOf.get(tile.dataset.cluster);
  if (row.hidden) {
    search.value = "";
    filter();
  }
  document.querySelector("tr.chosen")?.classList.remove("chosen");
  row.classList.add("chosen");
  const group = row.closest("details");
  if (group) group.open = true;
  row.focus({preventScroll: true});
  row.scrollIntoView({block: "center"});
  tip.hidden = true;
}

for (const tile of tiles) {
  tile.addEventListener("pointermove", event => showTip(tile, event.clientX, event.clientY));
  tile.addEventListener("focus", () => showTip(tile, tile.getBoundingClientRect().x, tile.getBoundingClientRect().bottom));
  tile.addEventListener("click", () => goToRow(tile));
  tile.addEventListener("keydown", event => event.key === "Enter" && goToRow(tile));
  for (const leaving of ["pointerleave", "blur"]) tile.addEventListener(leaving, () => { tip.hidden = true; });
}
