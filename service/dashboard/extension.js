// The form that takes a job further.
import { post } from "./api.js";
import { $ } from "./dom.js";
import { number, usableResult } from "./format.js";

const LEAST_SECONDS = 60;
const form = $("#extension");
const { rule, target, more } = form.elements;
let watch = null;

export function closeExtension() {
  form.hidden = true;
  $("#extend").ariaExpanded = "false";
}

export function toggleExtension(current) {
  if (!form.hidden) return closeExtension();
  watch = current;
  form.hidden = false;
  $("#extend").ariaExpanded = "true";
  rule.querySelector("[value=evaluations]").hidden = !reached().evaluations;
  // Evaluations are costly, so a job that had a budget for them is not offered an open end.
  rule.value = watch.job.spec.stop.evaluations ? "evaluations" : reached().abs_error ? "abs_error" : "samples";
  suggestTarget();
  target.focus();
}

/** Where the job stands by each rule. */
function reached() {
  const result = usableResult(watch.job);
  const name = watch.job.spec.stop.on ?? result?.primary;
  const { value, std_error: error } = result?.estimates[name] ?? {};
  // The error of a logarithm is already a relative one.
  const relative = name?.startsWith("log_")
    ? error
    : value
      ? error / Math.abs(value)
      : result?.estimates[`log_${name}`]?.std_error;
  return {
    abs_error: error,
    rel_error: relative,
    samples: result?.samples ?? 0,
    evaluations: result?.evaluations ?? 0,
    seconds: result?.elapsed_seconds ?? 0,
  };
}

const isError = () => rule.value.endsWith("error");

/** One that takes about four times the work so far. */
function suggestTarget() {
  const now = reached()[rule.value];
  const wanted = isError() ? now / 2 : rule.value === "seconds" ? Math.ceil(4 * now + 1) : 4 * (now || 2500);
  target.value = wanted > 0 && wanted < Infinity ? Number(wanted.toPrecision(2)) : "";
  suggestTime();
}

/** Twice what the target should take, since the error falls as the square root of the work. */
function suggestTime() {
  const now = reached();
  const ratio = target.valueAsNumber / now[rule.value];
  const needed = now.seconds * ((isError() ? ratio ** -2 : ratio) - 1);
  more.value = Number.isFinite(needed) ? Math.max(LEAST_SECONDS, Math.ceil(2 * needed)) : LEAST_SECONDS;
  more.disabled = more.parentElement.hidden = rule.value === "seconds";
  $("#extension-error").replaceChildren();
}

async function extend() {
  const [now, wanted] = [reached(), target.valueAsNumber];
  const standing = now[rule.value];
  // A job that is not reliable goes on past its error target, in the hope of becoming so.
  const isMet = isError()
    ? standing > 0 && standing <= wanted && watch.job.result.diagnostics.reliable
    : standing >= wanted;
  if (isMet)
    throw new Error(`The job has met that already: it is at ${number(standing, 3)}. Choose a target beyond that.`);
  const stop = { seconds: now.seconds + more.valueAsNumber, [rule.value]: wanted, on: watch.job.spec.stop.on };
  await post(`${watch.path}/extend?spec=false`, JSON.stringify({ stop }));
  closeExtension();
  $("#job-title").focus();
  await watch.refresh();
}

rule.addEventListener("change", suggestTarget);
target.addEventListener("input", suggestTime);
form.addEventListener("submit", (event) => {
  event.preventDefault();
  extend().catch((error) => ($("#extension-error").textContent = error.errors?.[0].detail ?? error.message));
});
