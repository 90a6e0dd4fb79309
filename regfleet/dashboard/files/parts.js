// Figures as words, and the ways to put them on the page. Whatever came over the wire goes in as text, never as markup.
"use strict";

const Parts = (() => {
  const byId = (id) => document.getElementById(id);

  const number = (value, decimals) =>
    (Number(value.toFixed(decimals)) + 0).toLocaleString("en-US", { minimumFractionDigits: decimals, maximumFractionDigits: decimals }).replace("-", "−");
  const kw = (value, estimated) =>
    value === null ? "–" : `${estimated ? "≈ " : ""}${number(value, Math.abs(value) >= 0.05 && Math.abs(value) < 100 ? 1 : 0)} kW`;
  const hz = (value) => (value === null ? "–" : `${number(value, 3)} Hz`);
  const percent = (share) => (share === null ? "–" : `${number(100 * share, 0)}%`);
  const count = (n, noun) => `${number(n, 0)} ${noun}${n === 1 ? "" : "s"}`;

  function duration(s) {
    if (s < 120) return `${Math.round(s)} s`;
    if (s < 7200) return `${Math.floor(s / 60)} min`;
    return s < 172800 ? `${Number((s / 3600).toFixed(s < 36000 ? 1 : 0))} h` : count(Math.floor(s / 86400), "day");
  }

  // Left alone when unchanged, so that a selection survives.
  function write(element, words) {
    if (element.textContent !== words) element.textContent = words;
  }

  function say(id, words) {
    write(byId(id), words);
    byId(id).hidden = !words;
  }

  function pill(element, health, words = health) {
    element.dataset.health = health;
    write(element, words);
  }

  function list(parent, template, items, show) {
    while (parent.children.length > items.length) parent.lastElementChild.remove();
    const blank = byId(template).content.firstElementChild;
    parent.append(...items.slice(parent.children.length).map(() => blank.cloneNode(true)));
    [...parent.children].forEach((child, i) => show(child, items[i]));
  }

  // Fills the table within `holder`, and hides that if there are no rows. A cell is its words, or {words, note, tone}.
  function table(holder, rows) {
    holder.hidden = !rows.length;
    list(holder.querySelector("tbody"), "row-template", rows, (row, cells) =>
      list(row, "cell-template", cells, (element, cell) => {
        write(element.firstElementChild, cell.words ?? cell);
        write(element.lastElementChild, cell.note ?? "");
        element.className = cell.tone ?? "";
      }));
  }

  return { byId, number, kw, hz, percent, count, duration, write, say, pill, list, table };
})();
