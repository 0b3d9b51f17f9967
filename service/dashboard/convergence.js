// How an estimate and its error have moved, for one job or for two laid over each other.
import { Watch } from "./api.js";
import { $, html, offer, update } from "./dom.js";
import { estimateText, jobTitle, methodOf, when } from "./format.js";
import { extent, plot } from "./plot.js";

let watch = null;
let rival = null;
let listed = [];

export function showConvergence(current) {
  if (current.id !== watch?.id) {
    $("#shown").replaceChildren();
    compareWith("");
  }
  watch = current;
  offerRivals(listed);
  draw();
}

export function offerRivals(jobs) {
  const options = (listed = jobs).filter((job) => job.result && job.id !== watch?.id);
  if (rival?.job && !options.some(({ id }) => id === rival.id)) options.push(rival.job);
  const describe = (job) => [job.id, `${methodOf(job)} · ${jobTitle(job).slice(0, 50)} · ${when(job.created_at)}`];
  offer($("#rival"), [["", "Compare with…"], ...options.map(describe)]);
}

function compareWith(id) {
  rival?.close();
  $("#rival").value = id;
  let frame;
  const redraw = () => {
    cancelAnimationFrame(frame);
    frame = requestAnimationFrame(draw);
  };
  rival = id ? new Watch(id, redraw, () => compareWith("")) : null;
  redraw();
}

function draw() {
  const result = watch?.job?.result;
  $("#convergence").hidden = !result;
  if (!result) return;
  const names = [...new Set([result.primary, ...Object.keys(result.estimates)])];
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
  update($("#legend"), watches.length > 1 ? watches.map(({ job }) => html("li", {}, legend(job, name))) : []);
  $("#legend").hidden = watches.length === 1;
}

function pointsOf({ results }, name, across) {
  const having = results.filter(({ estimates }) => Object.hasOwn(estimates, name));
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

function legend(job, name) {
  const estimate = job.result?.estimates[name];
  if (!estimate) return `${methodOf(job)}: ${jobTitle(job)} has no ${name}`;
  const verdict = job.result.diagnostics.reliable ? "" : " (unreliable)";
  return `${methodOf(job)}: ${estimateText(estimate)}${verdict} in ${job.result.cpu_seconds.toFixed(2)} CPU seconds`;
}

$("#shown").addEventListener("change", draw);
$("#across").addEventListener("change", draw);
$("#rival").addEventListener("change", () => compareWith($("#rival").value));
