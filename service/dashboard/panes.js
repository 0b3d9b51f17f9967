// The main area, which shows one thing at a time, and what its job and sweep have in common.
import { request } from "./api.js";
import { $ } from "./dom.js";
import { refreshList } from "./list.js";

const PANES = ["welcome", "absent", "job", "sweep"];
const FIGURES_AT_A_TIME = 6;
const figuresShown = new Map();

export function showPane(name, title) {
  const pane = $(`#${name}`);
  const isNew = pane.hidden;
  for (const other of PANES) $(`#${other}`).hidden = other !== name;
  document.title = title ? `${title} · Reweigh` : "Reweigh";
  if (name === "absent") $("#absent h2").textContent = title;
  if (!isNew || !pane.matches("article")) return;
  figuresShown.clear();
  pane.querySelector("h2").focus({ preventScroll: true });
  const { top } = pane.getBoundingClientRect();
  if (top < 0 || top > innerHeight / 2) pane.scrollIntoView();
}

/** The address stays, so that Back leads on to where the user was before. */
export function showGone(error) {
  showPane("absent", `${error.message} It may have been deleted.`);
  refreshList();
}

export async function deleteShown(watch, description) {
  if (!confirm(`Delete ${description} and its results for good?`)) return;
  await request(watch.path, { method: "DELETE" });
  if (!watch.signal.aborted) location.replace("#");
  await refreshList();
}

/** A gallery has its `about` text, its `layout`, and a function for each of its `figures`. */
export function showGallery(card, gallery) {
  const [area, more] = [card.querySelector(".gallery"), card.querySelector(":scope > .more")];
  const count = figuresShown.get(card) ?? FIGURES_AT_A_TIME;
  card.querySelector(".quiet").textContent = gallery.figures.length ? gallery.about : "";
  const few = gallery.layout === "plots" && [1, 2, 4].includes(gallery.figures.length);
  area.className = `gallery ${few ? "few" : gallery.layout}`;
  area.hidden = !gallery.figures.length;
  area.style.minHeight = `${area.offsetHeight}px`; // Plots are empty until they know their width.
  area.replaceChildren(...gallery.figures.slice(0, count).map((make) => make()));
  setTimeout(() => area.style.removeProperty("min-height"), 200);
  more.hidden = gallery.figures.length <= count;
  more.onclick = () => {
    figuresShown.set(card, 3 * count);
    showGallery(card, gallery);
  };
}
