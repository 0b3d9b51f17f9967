// A job's answer in words and tables.
import { $, remark, showRows, terms, update } from "./dom.js";
import { count, jobTitle, methodOf, number, plural, quantileText, resultText, usableResult, when } from "./format.js";
import { showQuestion } from "./question.js";
import { walkKey, walkPicture } from "./walks.js";

const ENDINGS = {
  rel_error: "The job reached its error target.",
  abs_error: "The job reached its error target.",
  samples: "The job drew the samples asked for.",
  evaluations: "The job used up its evaluations.",
  seconds: "The job used up its time.",
  cancelled: "The job was cancelled, so this is a partial result.",
};

export function showReport(job, ended) {
  const result = usableResult(job);
  update($("#job-title"), jobTitle(job));
  update($("#job-about"), [job.kind, methodOf(job), `seed ${job.spec.seed}`, when(job.created_at)].join(" · "));
  $("#job-sweep").hidden = !job.sweep;
  $("#job-sweep").href = `#sweep/${job.sweep}`;
  $("#job .answer").hidden = !result;
  if (result) {
    const [value, interval] = resultText(result.estimates, result.primary);
    update($("#primary-name"), result.primary);
    update($("#primary"), value);
    update($("#interval"), interval && `95% interval: ${interval}`);
    update($("#facts"), terms(facts(result)));
  }
  $("#progress").hidden = ended;
  if (result) $("#progress").value = result.progress;
  else $("#progress").removeAttribute("value");
  const notices = job.notice ? [["warn", "Waiting.", job.notice]] : [];
  // A job that ended with no estimate says in a warning what it would need.
  const said = result ?? (ended && job.status !== "failed" ? job.result : null);
  const warnings = (said?.diagnostics.warnings ?? []).map(({ message }) => ["warn", "Warning.", message]);
  update($("#verdict"), [verdict(job, result, ended), ...notices, ...warnings].map(remark));
  showQuestion($("#question"), job.spec);
  showTable($("#estimates"), result && estimatesTable(result));
  const isFold = Boolean(result?.best && job.spec.sequence);
  showTable($("#best"), !isFold && result?.best && [["Name", "Value"], flatten("", result.best)]);
  $("#fold").hidden = !isFold;
  if (isFold) showFold(result.best, job.spec);
}

function showFold(best, spec) {
  const about = `${plural(best.contacts, "contact")}, shown dotted: the most in any walk seen so far. ${walkKey(spec)}`;
  update($("#fold .quiet"), about);
  update($("#fold figure"), walkPicture(best, spec, { contacts: true }));
}

function verdict({ status, error, result: latest }, result, ended) {
  if (status === "failed") return ["bad", "Failed.", error.detail];
  if (!result && ended) return ["", "No estimate.", "The job was stopped before its first one."];
  if (!result) {
    const stage = latest?.stage ? `The job is ${latest.stage}.` : "Waiting for the first estimate.";
    return ["", status === "queued" ? "Queued." : "Running.", stage];
  }
  const { reliable } = result.diagnostics;
  if (!ended) {
    const stage = result.stage ? `The job is ${result.stage}. ` : "";
    return ["", "Running.", stage + (reliable ? "All looks sound so far." : "The estimate cannot be trusted yet.")];
  }
  const ending = ENDINGS[result.stop_reason] ?? "";
  if (!reliable && result.estimates[result.primary].reliable) {
    return ["bad", "Not reliable.", `Do not trust the estimates that are marked below. ${ending}`];
  }
  if (!reliable) return ["bad", "Not reliable.", `Do not trust this number or its error bar. ${ending}`];
  const hasError = resultText(result.estimates, result.primary)[0].includes("±");
  return [
    "good",
    "Reliable.",
    `${hasError ? "The error bar passed every check." : "No check found a fault."} ${ending}`,
  ];
}

function facts({ samples, evaluations, elapsed_seconds: seconds, diagnostics: { ess, survival_rate: survival } }) {
  return [
    ["Samples", count(samples)],
    typeof evaluations === "number" && ["Evaluations", count(evaluations)],
    typeof ess === "number" && ["Effective", count(ess)],
    typeof survival === "number" && ["Survival", `${number(100 * survival, 3)}%`],
    ["Time", `${seconds.toFixed(seconds < 10 ? 2 : 1)} s`],
  ].filter(Boolean);
}

function showTable(card, content) {
  card.hidden = !content;
  const [headings, rows] = content || [];
  if (content) showRows(card.querySelector(".rows"), headings, rows.length, (i) => rows[i]);
}

function estimatesTable({ estimates, posterior }) {
  const levels = [0.025, 0.5, 0.975];
  const rows = Object.entries(estimates).map(([name, { reliable }]) => {
    const [text, interval] = resultText(estimates, name);
    const { sd, quantiles } = posterior?.[name] ?? {};
    const spread = posterior ? [number(sd, 3), ...levels.map((level) => quantileText(quantiles?.[level], sd))] : [];
    return [name, reliable === false ? `${text} (not reliable)` : text, interval, ...spread];
  });
  const spreadHeadings = posterior ? ["Posterior sd", ...levels.map((level) => `${number(100 * level)}%`)] : [];
  return [["Name", "Estimate", posterior ? "95% Monte Carlo interval" : "95% interval", ...spreadHeadings], rows];
}

function flatten(name, value) {
  if (value === null || typeof value !== "object") return [[name, number(value, 8)]];
  const inner = (key) => (Array.isArray(value) ? `${name}[${key}]` : name ? `${name}.${key}` : key);
  return Object.entries(value).flatMap(([key, item]) => flatten(inner(key), item));
}
