// A job's tables: its draws and series as figures, and any one of them in full.
import { downloadCsv, get, jobPath, tablePath } from "./api.js";
import { $, action, collapseRows, offer, showRows } from "./dom.js";
import { cellText, estimateText, hasEnded, usableResult } from "./format.js";
import { showGallery } from "./panes.js";
import { drawsGallery, seriesGallery } from "./pictures.js";

const EVERY_MS = 3000,
  MOST_COLUMNS = 30;
const GALLERIES = { series: seriesGallery, draws: drawsGallery };
// These have cards of their own, so any other table is the more likely to be wanted here.
const SHOWN_ELSEWHERE = ["series", "draws", "history", "estimates"];
let job = null;
let loaded = {};
let asked = 0;

export function hideTables() {
  [job, loaded] = [null, {}];
  asked++;
  $("#table-choice").replaceChildren();
  for (const name of [...Object.keys(GALLERIES), "tables"]) $(`#${name}`).hidden = true;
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
    tables.sort((a, b) => SHOWN_ELSEWHERE.indexOf(a) - SHOWN_ELSEWHERE.indexOf(b));
    const names = tables.filter((name) => name !== "estimates");
    const isOpen = names.some((name) => !SHOWN_ELSEWHERE.includes(name));
    offer($("#table-choice"), [...(isOpen ? [] : [["", "Choose a table…"]]), ...names.map((name) => [name, name])]);
    const chosen = $("#table-choice").value;
    const wanted = tables.filter((name) => name === chosen || Object.hasOwn(GALLERIES, name));
    const replies = await Promise.all(wanted.map((name) => get(tablePath(id, name))));
    if (turn !== asked) return; // Another job, or a later reply, is on show.
    const columnsOf = (name) => replies[wanted.indexOf(name)]?.columns ?? {};
    for (const [name, make] of Object.entries(GALLERIES)) {
      const gallery = make(columnsOf(name), spec);
      $(`#${name}`).hidden = !gallery.figures.length;
      showGallery($(`#${name}`), gallery);
    }
    showChosen(chosen, columnsOf(chosen));
  } catch {
    if (turn === asked) loaded = {}; // The job's next poll tries again.
  }
}

function showChosen(name, columns) {
  const card = $("#tables");
  const hasError = (column) => Object.hasOwn(columns, `${column}_std_error`);
  const isError = (column) =>
    column.endsWith("_std_error") && Object.hasOwn(columns, column.replace(/_std_error$/, ""));
  const all = Object.keys(columns).filter((column) => !isError(column));
  const names = all.slice(0, MOST_COLUMNS);
  const cell = (column, i) =>
    hasError(column) && columns[column][i] !== null
      ? estimateText({ value: columns[column][i], std_error: columns[`${column}_std_error`][i] })
      : cellText(columns[column][i]);
  const isPlotted = !SHOWN_ELSEWHERE.includes(name) && names.some(hasError) && !Object.hasOwn(columns, "replicate");
  card.hidden = false;
  $("#table-csv").hidden = card.querySelector(".rows").hidden = !name;
  showGallery(card, isPlotted ? seriesGallery(columns) : { figures: [] });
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
