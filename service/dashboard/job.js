// The job on show: following it, its figures, and what can be done to it.
import { Watch, asCurl, downloadCsv, get, jobPath, post, request } from "./api.js";
import { editCopy } from "./compose.js";
import { showConvergence } from "./convergence.js";
import { $, action, copy, toast } from "./dom.js";
import { jobTitle } from "./format.js";
import { noteJob, refreshList } from "./list.js";
import { pretty } from "./outline.js";
import { drawsGallery, seriesGallery } from "./pictures.js";
import { showReport } from "./report.js";

const FIGURES_EVERY_MS = 3000,
  FIGURES_AT_A_TIME = 6;
const GALLERIES = { series: seriesGallery, draws: drawsGallery };
const extension = $("#extension");
let watch = null;
let frame;
let takeFocus = false;
let figures; // When the galleries were last asked for, and how many figures of each are shown.

/** Shows the job with this id, or none. */
export function showJob(id) {
  const isNew = id !== watch?.id;
  watch?.close();
  cancelAnimationFrame(frame);
  toggleExtension(false);
  figures = {
    due: 0,
    final: false,
    newest: 0,
    asked: 0,
    shown: { series: FIGURES_AT_A_TIME, draws: FIGURES_AT_A_TIME },
  };
  watch = id ? new Watch(id, schedule, gone) : null;
  if (!id) showPane(null);
  if (isNew) for (const name in GALLERIES) $(`#${name}`).hidden = true;
  takeFocus = isNew;
}

function showPane(job) {
  $("#job").hidden = !job;
  $("#welcome").hidden = Boolean(job);
  document.title = job ? `${jobTitle(job)} · Reweigh` : "Reweigh";
}

function gone(error) {
  toast(error.message);
  location.hash = "";
}

function schedule() {
  cancelAnimationFrame(frame);
  frame = requestAnimationFrame(render);
}

function render() {
  const { job, ended } = watch;
  showPane(job);
  $("#cancel").hidden = ended;
  $("#extend").hidden = !["succeeded", "cancelled"].includes(job.status);
  showReport(job, ended);
  showConvergence(watch);
  noteJob(job);
  if (takeFocus) {
    takeFocus = false;
    $("#job-title").focus({ preventScroll: true });
    const { top } = $("#job").getBoundingClientRect();
    if (top < 0 || top > innerHeight / 2) $("#job").scrollIntoView();
  }
  if (job.result && !figures.final && (ended || Date.now() > figures.due)) {
    Object.assign(figures, { due: Date.now() + FIGURES_EVERY_MS, final: ended });
    loadFigures(figures).catch((error) => ended && toast(error.message));
  }
}

async function loadFigures(state) {
  const turn = ++state.asked;
  const names = Object.keys(GALLERIES);
  const tables = await Promise.all(names.map((name) => get(`${jobPath(watch.id)}/${name}`)));
  if (state !== figures || turn < state.newest) return; // Another job, or a later reply, is on show.
  state.newest = turn;
  names.forEach((name, i) => showGallery(name, GALLERIES[name](tables[i].columns, watch.job.spec)));
}

function showGallery(name, gallery) {
  const card = $(`#${name}`);
  const [area, more] = [card.querySelector(".gallery"), card.querySelector(".more")];
  card.hidden = !gallery.figures.length;
  card.querySelector(".quiet").textContent = gallery.about;
  const few = gallery.layout === "plots" && [1, 2, 4].includes(gallery.figures.length);
  area.className = `gallery ${few ? "few" : gallery.layout}`;
  area.style.minHeight = `${area.offsetHeight}px`; // Plots are empty until they know their width.
  area.replaceChildren(...gallery.figures.slice(0, figures.shown[name]).map((make) => make()));
  setTimeout(() => area.style.removeProperty("min-height"), 200);
  more.hidden = gallery.figures.length <= figures.shown[name];
  more.onclick = () => {
    figures.shown[name] *= 3;
    showGallery(name, gallery);
  };
}

function toggleExtension(open) {
  extension.hidden = !open;
  $("#extend").ariaExpanded = String(open);
  $("#extension-error").replaceChildren();
  if (!open) return;
  extension.rule.value = suggestions().abs_error ? "abs_error" : "samples";
  suggestTarget();
  extension.elements.target.focus();
}

/** For each rule, a target that takes about four times the work so far. */
function suggestions() {
  const { result, spec } = watch.job;
  const name = spec.stop.on ?? result?.primary;
  const { value, std_error: error } = result?.estimates[name] ?? {};
  return {
    abs_error: error / 2,
    rel_error: error / 2 / (name?.startsWith("log_") ? 1 : Math.abs(value)),
    samples: 4 * (result?.samples || 2500),
    seconds: Math.ceil(4 * (result?.elapsed_seconds ?? 0) + 1),
  };
}

function suggestTarget() {
  const target = suggestions()[extension.rule.value];
  extension.elements.target.value = target > 0 && target < Infinity ? Number(target.toPrecision(2)) : "";
}

extension.rule.addEventListener("change", suggestTarget);
extension.addEventListener("submit", async (event) => {
  event.preventDefault();
  const { id, job } = watch;
  const stop = { [extension.rule.value]: extension.elements.target.valueAsNumber, on: job.spec.stop.on };
  try {
    await post(`${jobPath(id)}/extend`, JSON.stringify({ stop }));
    if (watch?.id === id) showJob(id);
    $("#job-title").focus();
  } catch (error) {
    $("#extension-error").textContent = error.errors?.[0].detail ?? error.message;
  }
});
action($("#extend"), () => toggleExtension(extension.hidden));
action($("#cancel"), async () => {
  await post(`${jobPath(watch.id)}/cancel`);
  $("#job-title").focus();
});
action($("#edit"), () => editCopy(watch.job.spec));
action($("#copy-job"), () => copy(asCurl(pretty(watch.job.spec))));
action($("#delete"), async () => {
  if (!confirm("Delete this job and its results for good?")) return;
  await request(jobPath(watch.id), { method: "DELETE" });
  location.hash = "";
  await refreshList();
});
for (const button of document.querySelectorAll("[data-csv]")) {
  action(button, () => downloadCsv(watch.id, button.dataset.csv));
}
