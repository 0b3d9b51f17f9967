// Which data the job in the editor will use. It is read off the job's own text, so the two cannot disagree.
import { $, html, remark, update } from "./dom.js";
import * as editor from "./editor.js";
import { plural } from "./format.js";
import { freeNames, ownNames, renamed } from "./names.js";
import { isObject, valueText } from "./question.js";
import { attach, datasetOf, lastUpload } from "./upload.js";

const MOST_NAMES = 40;
let shown;

export async function showData() {
  const job = editor.job();
  if (!job) return;
  const text = editor.text();
  const table = typeof job.dataset === "string" ? await datasetOf(job.dataset) : null;
  if (text !== editor.text()) return;
  const typed = isObject(job.data) ? job.data : {};
  const sources = freeNames(job).map((name) => {
    const column =
      table?.columns.find((other) => other === name) ?? table?.columns.find((other) => other === name.toLowerCase());
    return Object.hasOwn(typed, name) ? { name, value: typed[name] } : { name, column };
  });
  // With no table about, an unknown name is a mistake for the service to explain.
  const listed = sources.filter(({ value }) => table || value !== undefined).slice(0, MOST_NAMES);
  const rows = listed.map((source) => html("label", {}, html("code", {}, source.name), choice(source, table, job)));
  const state = JSON.stringify([rows.map((row) => row.innerHTML), listed.map(({ column }) => column)]);
  if (state !== shown) $("#data-names").replaceChildren(...rows);
  shown = state;
  update($("#data-remarks"), remarks(job, table, sources));
  $("#data").hidden = !rows.length && !$("#data-remarks").children.length;
}

function choice({ name, value, column }, table, job) {
  const own = value === undefined ? "not found: choose a column" : `in the job: ${valueText(value)}`;
  if (!table) return html("span", {}, own);
  const hidden = ownNames(job);
  const usable = table.details.filter((other) => other.name === column || !(other.problem || hidden.has(other.name)));
  const select = html(
    "select",
    { change: () => match(name, select.value, Boolean(column)) },
    !column && html("option", { value: "" }, own),
    usable.map((other) => html("option", { value: other.name }, `column ${other.name} of ${table.name}`)),
  );
  select.value = column ?? "";
  return select;
}

/** Writes the column's name wherever the job had `name`, and drops the numbers that were typed for it. */
function match(name, column, wasColumn) {
  const job = editor.job();
  if (!job) return editor.checkSyntax();
  const kept = Object.entries(job.data ?? {}).filter(([other]) => other !== name && other !== column);
  // Two columns that are both in use change places.
  const isRival = (other) => wasColumn && (other === column || other.toLowerCase() === column);
  const matched = renamed(job, (other) => (other === name ? column : isRival(other) ? name : other));
  editor.load({ ...matched, data: kept.length ? Object.fromEntries(kept) : undefined });
}

function remarks(job, table, sources) {
  const latest = lastUpload();
  const lines = [];
  if (job.dataset && !table) lines.push(remark(["bad", "No table.", "The service does not have this job's dataset."]));
  if (latest && latest.id !== job.dataset) {
    lines.push(remark(["warn", "Not used.", `This job does not use ${latest.name}.`]));
    lines.at(-1).append(html("button", { click: () => attach(lastUpload()) }, "Use it"));
  }
  if (!table) return lines;
  const typed = sources.filter(({ value }) => Array.isArray(value)).map(({ name }) => name);
  if (!sources.some(({ column }) => column)) {
    lines.push(
      remark(["warn", "No column is used.", `Match names to columns of ${table.name}, or write them in the job.`]),
    );
  } else if (typed.length) {
    const words = `The numbers for ${typed.join(", ")} are still those in the job's text, not from ${table.name}.`;
    lines.push(remark(["warn", "Mixed data.", words]));
  } else lines.push(remark(["", table.name, `has ${plural(table.rows, "row")}.`]));
  return lines;
}
