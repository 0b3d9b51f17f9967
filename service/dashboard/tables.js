// A job's tables: its draws and curves as figures, and any one of them in full.
import { downloadCsv, get, jobPath, tablePath } from "./api.js";
import { curvesGallery, hasError, isError, seriesGallery } from "./curves.js";
import { $, action, collapseRows, offer, showRows } from "./dom.js";
import { cellText, estimateText, hasEnded, usableResult } from "./format.js";
import { showGallery } from "./panes.js";
import { drawsGallery } from "./pictures.js";

const EVERY_MS = 3000,
  MOST_COLUMNS = 30;
const CURVES = {
  by_beta: "By inverse temperature",
  states: "Density of states",
  smoothed: "Smoothed states",
  extension: "End-to-end distance",
};
const GALLERIES = { series: seriesGallery, draws: drawsGallery };
for (const [name, title] of Object.entries(CURVES)) addCard(name, title);
// These are large, or are material for further work, so they are fetched only on request.
const ON_REQUEST = ["history", "estimates", "replicates", "log_likelihood"];
const hasCard = (name) => Object.hasOwn(GALLERIES, name);
const isKnown = (name) => hasCard(name) || ON_REQUEST.includes(name);
let job = null;
let loaded = {};
let asked = 0;

function addCard(name, title) {
  const card = $("#curves-card").content.firstElementChild.cloneNode(true);
  const button = card.querySelector("button");
  Object.assign(card, { id: `curves-${name}`, hidden: true });
  card.querySelector("h2").textContent = title;
  button.ariaLabel = `Download the table ${name} as CSV`;
  action(button, () => downloadCsv(tablePath(job.id, name), `${job.id}-${name}`));
  // What a flat histogram is run for comes first. The others add to the series.
  if (["by_beta", "states"].includes(name)) $("#convergence").before(card);
  else $("#tables").before(card);
  GALLERIES[name] = curvesGallery;
}

const cardOf = (name) => $(Object.hasOwn(CURVES, name) ? `#curves-${name}` : `#${name}`);

export function hideTables() {
  [job, loaded] = [null, {}];
  asked++;
  $("#table-choice").replaceChildren();
  for (const name of [...Object.keys(GALLERIES), "tables"]) cardOf(name).hidden = true;
}

export function showTables(current) {
  job = current;
  if (!usableResult(job)) return hideTables();
  const version = `${job.result.sequence} ${job.finished_at}`;
  if (version === loaded.version || (!hasEnded(job) && Date.now() < loaded.due)) return;
  loaded = { version, due: Date.now() + EVERY_MS };
  load();
}

async function load() {
  const [turn, { id, spec }] = [++asked, job];
  try {
    const { tables } = await get(`${jobPath(id)}/tables`);
    if (turn !== asked) return;
    const names = tables.filter((name) => name !== "estimates").sort((a, b) => isKnown(a) - isKnown(b));
    const isOpen = !names.every(isKnown);
    offer($("#table-choice"), [...(isOpen ? [] : [["", "Choose a table…"]]), ...names.map((name) => [name, name])]);
    const chosen = $("#table-choice").value;
    const wanted = tables.filter((name) => name === chosen || hasCard(name));
    const replies = await Promise.all(wanted.map((name) => get(tablePath(id, name))));
    if (turn !== asked) return; // Another job, or a later reply, is on show.
    const columnsOf = (name) => replies[wanted.indexOf(name)]?.columns ?? {};
    // A flat histogram's series may be the very curves of `by_beta`.
    const isRepeat = (name) => name === "series" && tables.includes("by_beta") && "beta" in columnsOf(name);
    for (const [name, make] of Object.entries(GALLERIES)) {
      const gallery = make(isRepeat(name) ? {} : columnsOf(name), spec);
      cardOf(name).hidden = !gallery.figures.length;
      showGallery(cardOf(name), gallery);
    }
    showChosen(chosen, columnsOf(chosen));
  } catch {
    if (turn === asked) loaded = {}; // The job's next poll tries again.
  }
}

function showChosen(name, columns) {
  const card = $("#tables");
  const all = Object.keys(columns).filter((column) => !isError(columns, column));
  const names = all.slice(0, MOST_COLUMNS);
  const cell = (column, i) =>
    hasError(columns, column) && columns[column][i] !== null
      ? estimateText({ value: columns[column][i], std_error: columns[`${column}_std_error`][i] })
      : cellText(columns[column][i]);
  const isPlotted = name === "replicates" || !isKnown(name);
  card.hidden = false;
  $("#table-csv").hidden = card.querySelector(".rows").hidden = !name;
  showGallery(card, isPlotted ? curvesGallery(columns) : { figures: [] });
  if (all.length > names.length)
    card.querySelector(".quiet").append(` The first ${names.length} of ${all.length} columns.`);
  showRows(card.querySelector(".rows"), names, columns[names[0]]?.length ?? 0, (i) =>
    names.map((column) => cell(column, i)),
  );
}

$("#table-choice").addEventListener("change", () => {
  collapseRows($("#tables .rows"));
  load();
});
action($("#table-csv"), () =>
  downloadCsv(tablePath(job.id, $("#table-choice").value), `${job.id}-${$("#table-choice").value}`),
);
