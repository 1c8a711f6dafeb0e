"use strict";
// The tables hold every text. This only shows, hides and copies their nodes, so none is ever parsed.
const [search, matches, map, tip] = ["search", "matches", "map", "tip"].map(id => document.getElementById(id));
const rows = [...document.querySelectorAll("tr[data-cluster]")];
const rowOf = new Map(rows.map(row => [row.dataset.cluster, row]));
const tiles = [...map.querySelectorAll("a")];
const tileOf = new Map(tiles.map(tile => [tile.dataset.cluster, tile]));
const unmarked = new Map(rows.map(row => [row, row.lastChild.cloneNode(true)]));
const plain = text => text.normalize("NFKC").toLowerCase().replaceAll("\u2019", "'");

function textNodes(element) {
  return [...element.childNodes].flatMap(node => node instanceof Text ? [node] : textNodes(node));
}

const textOf = row => plain(textNodes(unmarked.get(row)).map(node => node.data).join("\n"));
const texts = new Map([...rowOf].map(([cluster, row]) => [cluster, textOf(row)]));
const commonWords = new Map(tiles.map(tile => [tile.dataset.cluster, plain(tile.dataset.words)]));

// Searching

const FUNCTION_WORDS = new Set(search.dataset.functionWords.split(" "));
const MOST_WORDS_SHOWN = 6; // of those that matched outside a cluster's row, so that they fit on a line
// In these scripts a word may start at any letter.
const UNSPACED = ["Han", "Hiragana", "Katakana", "Hangul", "Thai", "Lao", "Khmer", "Myanmar"]
  .map(script => `\\p{scx=${script}}`).join("");
const SPACED_LETTER = `(?![${UNSPACED}])[\\p{L}\\p{M}\\p{N}]`;
const NOT_INSIDE_A_WORD = `(?!(?<=${SPACED_LETTER})${SPACED_LETTER})`;

// Splits a query as words.py splits texts: by ICU, and without function words unless they are all it has.
function termsOf(query) {
  const segments = [...new Intl.Segmenter("und", {granularity: "word"}).segment(plain(query))];
  const words = segments.filter(each => each.isWordLike).map(each => each.segment);
  const telling = words.filter(word => !FUNCTION_WORDS.has(word.split("'")[0]) && !word.endsWith("'t"));
  const symbols = plain(query).split(/\s+/).filter(Boolean);
  return [telling, words, symbols].find(terms => terms.length) ?? [];
}

// Makes a pattern that finds any of the terms, and the longest first, where a word starts.
function startsOf(terms) {
  const literals = terms.map(term => term.replace(/[\\^$.*+?()[\]{}|]/g, "\\$&"));
  literals.sort((a, b) => b.length - a.length);
  return new RegExp(`(?=${literals.join("|")})${NOT_INSIDE_A_WORD}(?:${literals.join("|")})`, "gu");
}

const has = (text, pattern) => text.search(pattern) >= 0;

// Finds where an offset into plain(text) lies in the text itself, whose length may differ.
function placeIn(text, offset) {
  let [low, high] = [0, text.length];
  while (low < high) {
    const middle = Math.ceil((low + high) / 2);
    if (plain(text.slice(0, middle)).length <= offset) low = middle;
    else high = middle - 1;
  }
  return low;
}

function highlight(element, pattern) {
  for (const node of textNodes(element)) {
    const text = node.data;
    const parts = [];
    let done = 0;
    for (const match of plain(text).matchAll(pattern)) {
      const [start, end] = [match.index, match.index + match[0].length].map(offset => placeIn(text, offset));
      const mark = document.createElement("mark");
      mark.textContent = text.slice(start, end);
      parts.push(text.slice(done, start), mark);
      done = end;
    }
    if (parts.length) node.replaceWith(...parts, text.slice(done));
  }
}

// Adds to a row the common words of its cluster that matched, where the row itself does not say why.
function addMatchedWords(row, patterns) {
  const missing = patterns.filter(pattern => !has(texts.get(row.dataset.cluster), pattern));
  if (!missing.length) return;
  const words = commonWords.get(row.dataset.cluster).split(" ");
  const each = Math.ceil(MOST_WORDS_SHOWN / missing.length);
  const matched = new Set(missing.flatMap(pattern => words.filter(word => has(word, pattern)).slice(0, each)));
  if (!matched.size) return;
  const line = document.createElement("small");
  line.className = "also";
  line.textContent = [...matched].join(", ");
  row.lastChild.append(line);
}

function filter() {
  const terms = termsOf(search.value);
  const patterns = terms.map(term => startsOf([term]));
  const fits = cluster => terms.every((term, n) =>
    term === cluster || has(texts.get(cluster), patterns[n]) || has(commonWords.get(cluster), patterns[n]));
  const found = new Set([...tileOf.keys()].filter(fits));
  const anyTerm = startsOf(terms);
  for (const row of rows) {
    row.hidden = !found.has(row.dataset.cluster);
    if (row.querySelector("mark")) row.lastChild.replaceWith(unmarked.get(row).cloneNode(true));
    if (terms.length && !row.hidden) {
      addMatchedWords(row, patterns);
      highlight(row.lastChild, anyTerm);
    }
  }
  for (const tile of tiles) tile.tabIndex = tile.classList.toggle("dim", !found.has(tile.dataset.cluster)) ? -1 : 0;
  for (const group of document.querySelectorAll("details:has(tr[data-cluster])")) {
    group.hidden = !group.querySelector("tr[data-cluster]:not([hidden])");
    group.open = terms.length > 0 && !group.hidden;
  }
  matches.textContent = terms.length ? `${found.size} of ${tiles.length} clusters` : "";
}

// The address holds the search and the opened cluster, so that Back, a reload and a link all keep them.

function address(cluster) {
  const url = new URL(location);
  url.hash = new URLSearchParams(Object.entries({search: search.value, cluster}).filter(([, value]) => value));
  return url;
}

function showAddress() {
  const saved = new URLSearchParams(location.hash.slice(1));
  const left = document.querySelector("tr.chosen");
  left?.classList.remove("chosen");
  search.value = saved.get("search") ?? "";
  filter();
  if (rowOf.has(saved.get("cluster"))) showRow(rowOf.get(saved.get("cluster")));
  else if (left) tileOf.get(left.dataset.cluster).focus();
  tip.hidden = true;
}

function showRow(row) {
  row.classList.add("chosen");
  const group = row.closest("details");
  if (group) group.open = true;
  row.focus({preventScroll: true});
  row.scrollIntoView({block: "center"});
}

function goToRow(tile) {
  history.replaceState(null, "", address()); // Back then leads to the map, even if another row was open
  if (tile.classList.contains("dim")) search.value = "";
  history.pushState(null, "", address(tile.dataset.cluster));
  showAddress();
}

search.addEventListener("input", () => {
  filter();
  history.replaceState(null, "", address());
});
addEventListener("popstate", showAddress);
if (location.hash) showAddress();

// The map

function showTip(tile, x, y) {
  const [cluster, size, share, about] = rowOf.get(tile.dataset.cluster).cells;
  const heading = `Cluster ${cluster.textContent}: ${size.textContent} rows, ${share.textContent}`;
  tip.replaceChildren(heading, document.createElement("br"), ...about.cloneNode(true).childNodes);
  tip.hidden = false;
  tip.style.left = `${Math.max(0, Math.min(x + 14, innerWidth - tip.offsetWidth - 20))}px`;
  tip.style.top = `${Math.max(0, y + 14 + tip.offsetHeight > innerHeight ? y - 14 - tip.offsetHeight : y + 14)}px`;
}

for (const tile of tiles) {
  tile.addEventListener("pointermove", event => showTip(tile, event.clientX, event.clientY));
  tile.addEventListener("focus", () => showTip(tile, tile.getBoundingClientRect().x, tile.getBoundingClientRect().bottom));
  tile.addEventListener("click", () => goToRow(tile));
  tile.addEventListener("keydown", event => event.key === "Enter" && goToRow(tile));
  for (const leaving of ["pointerleave", "blur"]) tile.addEventListener(leaving, () => { tip.hidden = true; });
}
