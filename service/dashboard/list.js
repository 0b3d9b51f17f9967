// The list of jobs and sweeps.
import { listed } from "./api.js";
import { $, action, html, offer, update } from "./dom.js";
import {
  describeKind,
  hasEnded,
  jobTitle,
  kindNames,
  methodOf,
  plural,
  resultText,
  sweepTitle,
  usableResult,
  when,
} from "./format.js";

const PAGE = 12,
  BUSY_MS = 2000,
  IDLE_MS = 8000;
const VERDICTS = { reliable: "true", "not reliable": "false" };
let entries = [];
let wanted = PAGE;
let timer;
let latest = 0;

const isSweep = (entry) => "pointers" in entry;
const addressOf = (entry) => `#${isSweep(entry) ? "sweep/" : ""}${entry.id}`;

export async function refreshList() {
  const turn = ++latest;
  clearTimeout(timer);
  const { label, kind, state } = Object.fromEntries(new FormData($("#filters")));
  const reliable = VERDICTS[state];
  const status = reliable ? "succeeded" : state;
  try {
    // A sweep stands for its points. It has no one kind or verdict, so a search by those looks at the points.
    const byJob = kind || reliable;
    const pages = await Promise.all([
      listed("jobs", { label, kind, status, reliable, sweep: byJob ? "" : "none" }, wanted),
      byJob ? { found: [] } : listed("sweeps", { label, status }, wanted),
    ]);
    if (turn !== latest) return;
    const found = pages
      .flatMap((page) => page.found)
      .sort((a, b) => Date.parse(b.created_at) - Date.parse(a.created_at));
    entries = found.slice(0, wanted);
    $("#older").hidden = found.length <= wanted && !pages.some((page) => page.more);
    $("#no-jobs").hidden = entries.length > 0;
    $("#no-jobs").textContent = label || kind || state ? "None matches." : "None yet.";
    showList();
  } catch {
    // The banner says that the service does not answer, and the next try is due below.
  }
  const busy = !$("#offline").hidden || !entries.every(hasEnded);
  if (turn === latest) timer = setTimeout(() => document.hidden || refreshList(), busy ? BUSY_MS : IDLE_MS);
}

/** Keeps the row of what is on show in step with it. */
export function noteChange(changed) {
  entries = entries.map((entry) => (entry.id === changed.id ? changed : entry));
  showList();
}

export function showList() {
  const list = $("#job-list");
  // Rows are kept and changed in place, so that none loses the keyboard's focus.
  const rows = new Map([...list.children].map((row) => [row.dataset.id, row]));
  for (const [id, row] of rows) if (!entries.some((entry) => entry.id === id)) row.remove();
  entries.forEach((entry, place) => {
    const row = rows.get(entry.id) ?? html("li", { "data-id": entry.id }, html("a", { href: addressOf(entry) }));
    const [title, value, about, [tone, state]] = isSweep(entry) ? sweepCells(entry) : jobCells(entry);
    row.firstChild.ariaCurrent = String(location.hash === addressOf(entry));
    update(
      row.firstChild,
      html("span", {}, title),
      html("span", {}, value),
      html("span", { class: "quiet" }, `${about} · ${when(entry.created_at)}`),
      html("span", { class: tone }, state),
    );
    if (list.children[place] !== row) list.insertBefore(row, list.children[place] ?? null);
  });
}

function stateOf(status, progress, verdict) {
  const running = ["warn", `running, ${Math.floor(100 * progress)}%`];
  return { succeeded: verdict, failed: ["bad", status], running }[status] ?? ["quiet", status];
}

function jobCells(job) {
  const result = usableResult(job);
  const verdict = result?.diagnostics.reliable ? ["good", "reliable"] : ["bad", "not reliable"];
  const about = [job.kind, job.result && methodOf(job), job.sweep && "in a sweep"].filter(Boolean).join(" · ");
  const value = result && resultText(result.estimates, result.primary)[0];
  return [jobTitle(job), value, about, stateOf(job.status, result?.progress ?? 0, verdict)];
}

function sweepCells(sweep) {
  const progress = 1 - (sweep.counts.queued + sweep.counts.running) / sweep.total;
  return [
    sweepTitle(sweep),
    plural(sweep.total, "point"),
    "sweep",
    stateOf(sweep.status, progress, ["quiet", "ended"]),
  ];
}

offer($("#filters").kind, [["", "any kind"], ...kindNames.map((kind) => [kind, describeKind(kind)[0]])]);
$("#filters").addEventListener("input", refreshList);
$("#filters").addEventListener("submit", (event) => event.preventDefault());
document.addEventListener("visibilitychange", () => document.hidden || refreshList());
action($("#older"), () => {
  wanted += 2 * PAGE;
  return refreshList();
});
