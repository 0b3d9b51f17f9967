// The list of jobs.
import { get } from "./api.js";
import { offerRivals } from "./convergence.js";
import { $, action, html, update } from "./dom.js";
import { estimateText, jobTitle, methodOf, when } from "./format.js";

const PAGE = 12,
  BUSY_MS = 2000,
  IDLE_MS = 8000;
let jobs = [];
let wanted = PAGE;
let timer;
let latest = 0;

export async function refreshList() {
  const turn = ++latest;
  clearTimeout(timer);
  try {
    const found = [];
    let cursor = "";
    do {
      const query = { limit: Math.min(wanted - found.length, 1000), status: $("#status").value, cursor };
      const page = await get(`v1/jobs?${new URLSearchParams(Object.entries(query).filter(([, value]) => value))}`);
      found.push(...page.jobs);
      cursor = page.next;
    } while (cursor && found.length < wanted);
    if (turn !== latest) return;
    jobs = found;
    $("#older").hidden = !cursor;
    $("#no-jobs").hidden = jobs.length > 0;
    showList();
  } catch {
    // The banner says that the service does not answer, and the next try is due below.
  }
  const busy = !$("#offline").hidden || jobs.some(({ finished_at: end }) => !end);
  if (turn === latest) timer = setTimeout(() => document.hidden || refreshList(), busy ? BUSY_MS : IDLE_MS);
}

/** Keeps the row of the job on show in step with its stream. */
export function noteJob(job) {
  jobs = jobs.map((listed) => (listed.id === job.id ? job : listed));
  showList();
}

export function showList() {
  const list = $("#job-list");
  // Rows are kept and changed in place, so that none loses the keyboard's focus.
  const rows = new Map([...list.children].map((row) => [row.dataset.id, row]));
  for (const [id, row] of rows) if (!jobs.some((job) => job.id === id)) row.remove();
  jobs.forEach((job, place) => {
    const row = rows.get(job.id) ?? html("li", { "data-id": job.id }, html("a", { href: `#${job.id}` }));
    row.firstChild.ariaCurrent = String(location.hash === `#${job.id}`);
    update(row.firstChild, cells(job));
    if (list.children[place] !== row) list.insertBefore(row, list.children[place] ?? null);
  });
  offerRivals(jobs);
}

function cells(job) {
  const { status, result } = job;
  const [tone, state] = {
    succeeded: result?.diagnostics.reliable ? ["good", "reliable"] : ["bad", "not reliable"],
    failed: ["bad", status],
    running: ["warn", `running, ${Math.floor(100 * (result?.progress ?? 0))}%`],
  }[status] ?? ["quiet", status];
  return [
    html("span", {}, jobTitle(job)),
    html("span", {}, result && status !== "failed" ? estimateText(result.estimates[result.primary]) : ""),
    html("span", { class: "quiet" }, `${job.spec.kind} · ${methodOf(job)} · ${when(job.created_at)}`),
    html("span", { class: tone }, state),
  ];
}

$("#status").addEventListener("change", refreshList);
document.addEventListener("visibilitychange", () => document.hidden || refreshList());
action($("#older"), () => {
  wanted += 2 * PAGE;
  return refreshList();
});
