// A job's answer in words and tables.
import { $, html, table, update } from "./dom.js";
import { count, estimateText, intervalText, jobTitle, methodOf, number, when } from "./format.js";

const ENDINGS = {
  rel_error: "The job reached its error target.",
  abs_error: "The job reached its error target.",
  samples: "The job drew the samples asked for.",
  seconds: "The job used up its time.",
  cancelled: "The job was cancelled, so this is a partial result.",
};

export function showReport(job, ended) {
  // What a failed job had estimated before is not to be used.
  const result = job.status === "failed" ? null : job.result;
  const primary = result?.estimates[result.primary];
  update($("#job-title"), jobTitle(job));
  update($("#job-about"), [job.spec.kind, methodOf(job), `seed ${job.spec.seed}`, when(job.created_at)].join(" · "));
  $(".answer").hidden = !result;
  if (result) {
    update($("#primary-name"), result.primary);
    update($("#primary"), estimateText(primary));
    update($("#interval"), intervalText(primary) && `95% interval: ${intervalText(primary)}`);
    update(
      $("#facts"),
      facts(result).map(([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value))),
    );
  }
  $("#progress").hidden = ended;
  if (result) $("#progress").value = result.progress;
  else $("#progress").removeAttribute("value");
  const line = ([tone, opening, words]) => html("p", { class: tone }, html("strong", {}, opening), ` ${words}`);
  const warnings = (result?.diagnostics.warnings ?? []).map(({ message }) => ["warn", "Warning.", message]);
  update($("#verdict"), [verdict(job, ended), ...warnings].map(line));
  showTable($("#estimates"), result && estimatesTable(result));
  showTable($("#best"), result?.best && table(["Name", "Value"], flatten("", result.best)));
}

function verdict({ status, result, error }, ended) {
  if (status === "failed") return ["bad", "Failed.", error.detail];
  if (!result && ended) return ["", "No estimate.", "The job was stopped before its first one."];
  if (!result) return ["", status === "queued" ? "Queued." : "Running.", "Waiting for the first estimate."];
  const { reliable } = result.diagnostics;
  if (!ended) return ["", "Running.", reliable ? "All looks sound so far." : "The estimate cannot be trusted yet."];
  const ending = ENDINGS[result.stop_reason] ?? "";
  if (!reliable) return ["bad", "Not reliable.", `Do not trust this number or its error bar. ${ending}`];
  const hasError = result.estimates[result.primary].std_error !== null;
  return [
    "good",
    "Reliable.",
    `${hasError ? "The error bar passed every check." : "No check found a fault."} ${ending}`,
  ];
}

function facts({ samples, elapsed_seconds: seconds, diagnostics: { ess, survival_rate: survival } }) {
  return [
    ["Samples", count(samples)],
    typeof ess === "number" && ["Effective", count(ess)],
    typeof survival === "number" && ["Survival", `${number(100 * survival, 3)}%`],
    ["Time", `${seconds.toFixed(seconds < 10 ? 2 : 1)} s`],
  ].filter(Boolean);
}

function showTable(card, content) {
  card.hidden = !content;
  if (content) update(card.querySelector(".scroll"), content);
}

function estimatesTable({ estimates, posterior }) {
  const entries = Object.entries(estimates);
  if (entries.length === 1 && !posterior) return null;
  const levels = [0.025, 0.5, 0.975];
  const rows = entries.map(([name, estimate]) => {
    const text = estimate.value === null && `log_${name}` in estimates ? `see log_${name}` : estimateText(estimate);
    const summary = posterior?.[name];
    const spread = posterior ? [summary?.sd, ...levels.map((level) => summary?.quantiles?.[level])] : [];
    return [name, text, intervalText(estimate), ...spread.map((value) => number(value))];
  });
  const spreadHeadings = posterior ? ["Posterior sd", ...levels.map((level) => `${number(100 * level)}%`)] : [];
  return table(["Name", "Estimate", posterior ? "95% Monte Carlo interval" : "95% interval", ...spreadHeadings], rows);
}

function flatten(name, value) {
  if (value === null || typeof value !== "object") return [[name, number(value, 8)]];
  const inner = (key) => (Array.isArray(value) ? `${name}[${key}]` : name ? `${name}.${key}` : key);
  return Object.entries(value).flatMap(([key, item]) => flatten(inner(key), item));
}
