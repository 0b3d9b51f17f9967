// How an estimate and its error have moved, for one job or for two laid over each other.
import { listed } from "./api.js";
import { $, html, offer, toast, update } from "./dom.js";
import { clip, estimateText, jobTitle, methodOf, resultText, usableResult, when } from "./format.js";
import { extent, plot } from "./plot.js";
import { differences } from "./question.js";
import { JobWatch } from "./watch.js";

const MOST_RIVALS = 200,
  BY_ID = "?";
let watch = null;
let rival = null;
let rivals = [];

export function showConvergence(current) {
  const isNew = current.id !== watch?.id;
  watch = current;
  if (isNew) {
    $("#shown").replaceChildren();
    compareWith("");
    findRivals();
  }
  draw();
}

export function hideConvergence() {
  watch = null;
  compareWith("");
}

/** Jobs of the same kind, whatever the list shows. */
async function findRivals() {
  const { id, job } = watch;
  const { found } = await listed("jobs", { kind: job.kind, sweep: job.sweep ?? "none" }, MOST_RIVALS).catch(() => ({}));
  if (!found || id !== watch?.id) return;
  rivals = found.filter(usableResult);
  offerRivals();
}

function offerRivals() {
  const options = rivals.filter(({ id }) => id !== watch?.id);
  if (rival?.job && !options.some(({ id }) => id === rival.id)) options.push(rival.job);
  const describe = (job) => {
    const value = job.result && resultText(job.result.estimates, job.result.primary)[0];
    return [job.id, [clip(jobTitle(job), 50), methodOf(job), value, when(job.created_at)].filter(Boolean).join(" · ")];
  };
  offer($("#rival"), [["", "Compare with…"], ...options.map(describe), [BY_ID, "Another, by its address or id…"]]);
  if (rival?.job) $("#rival").value = rival.id;
}

function compareWith(id) {
  rival?.close();
  $("#rival").value = id;
  let frame;
  const redraw = () => {
    cancelAnimationFrame(frame);
    frame = requestAnimationFrame(() => {
      offerRivals();
      draw();
    });
  };
  const gone = (error) => {
    toast(error.message);
    compareWith("");
  };
  rival = id ? new JobWatch(id, redraw, gone) : null;
  redraw();
}

function draw() {
  const result = watch?.job && usableResult(watch.job);
  $("#convergence").hidden = !result;
  if (!result) return;
  // An estimate outside float64 can only be plotted as its logarithm.
  const isLogged = !result.estimates[result.primary].value && `log_${result.primary}` in result.estimates;
  const names = [...new Set([`${isLogged ? "log_" : ""}${result.primary}`, ...Object.keys(result.estimates)])];
  offer(
    $("#shown"),
    names.map((name) => [name, name]),
  );
  $("#shown").hidden = names.length === 1;

  const name = $("#shown").value;
  const across = $("#across").value;
  const watches = rival?.job ? [watch, rival] : [watch];
  const traces = watches.map((w, i) => ({ points: pointsOf(w, name, across), style: i ? "rival" : "" }));
  const errors = traces.map(({ points, style }) => ({
    points: points.map(({ x, error }) => ({ x, y: error })),
    style,
  }));
  const shared = { xLabel: across === "samples" ? "samples" : "CPU seconds", logX: true, height: 250 };
  const hasErrors = errors.some(({ points }) => points.some(({ y }) => y > 0));
  $("#error-plot").hidden = !hasErrors;
  const title = hasErrors ? `${name}, with its 95% band` : name;
  plot($("#value-plot"), { ...shared, title, traces, yRange: extent(traces.flatMap(settledRange)) });
  plot($("#error-plot"), { ...shared, title: "Standard error", traces: errors, logY: true });
  const apart =
    watches.length > 1 ? differences(...watches.map(({ job }) => ({ ...job.spec, method: methodOf(job) }))) : [];
  update(
    $("#legend"),
    apart.map((words, i) => html("li", {}, legend(watches[i].job, words, name))),
  );
  $("#legend").hidden = watches.length === 1;
}

function pointsOf({ results }, name, across) {
  const having = results
    .filter((result) => result[across] > 0 && Object.hasOwn(result.estimates, name))
    // The last result may repeat the one before, and a band between the two would have no width.
    .filter((result, i, all) => result[across] !== all[i + 1]?.[across]);
  // The first replicate has no error bar, and would look more certain than those after it.
  const first = Math.max(
    0,
    having.findIndex(({ estimates }) => estimates[name].interval),
  );
  return having.slice(first).map((result) => {
    const estimate = result.estimates[name];
    const [low, high] = estimate.interval ?? [];
    return { x: result[across], y: estimate.value, low, high, error: estimate.std_error, text: estimateText(estimate) };
  });
}

/** Leaves out the first results where they are so rough that the rest would be a flat line. */
function settledRange({ points }) {
  const last = points.at(-1)?.error;
  const close = points.filter(({ error }, i) => !last || error < 25 * last || i >= points.length - 3);
  return close.flatMap(({ y, low, high }) => [y, low, high]);
}

function legend(job, words, name) {
  const estimate = usableResult(job)?.estimates[name];
  if (!estimate) return `${words}: it has no ${name}`;
  const verdict = job.result.diagnostics.reliable ? "" : " (unreliable)";
  return `${words}: ${estimateText(estimate)}${verdict} in ${job.result.cpu_seconds.toFixed(2)} CPU seconds`;
}

$("#shown").addEventListener("change", draw);
$("#across").addEventListener("change", draw);
$("#rival").addEventListener("focus", findRivals);
$("#rival").addEventListener("change", () => {
  const chosen = $("#rival").value;
  compareWith(chosen === BY_ID ? (prompt("The other job's address or id:") ?? "").split("#").pop().trim() : chosen);
});
