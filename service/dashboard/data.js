// Which data the job in the editor will use. It is read off the job's own text, so the two cannot disagree.
import { post } from "./api.js";
import { $, html, remark, toast, update } from "./dom.js";
import * as editor from "./editor.js";
import { plural } from "./format.js";
import { isObject, valueText } from "./question.js";
import { attach, datasetOf, lastUpload } from "./upload.js";

const MOST_NAMES = 40;
let shown;
let asked = {};

/** The service's word on the job's `free` and `own` names. Lists hold no names and may be large, so they stay here. */
function namesOf(job, renames) {
  const body = JSON.stringify({ job, renames }, (key, value) => (Array.isArray(value) ? [] : value));
  if (body !== asked.body) asked = { body, reply: post("v1/dashboard/names", body) };
  asked.reply.catch(() => (asked = {}));
  return asked.reply;
}

export async function showData() {
  const job = editor.job();
  if (!job) return;
  const text = editor.text();
  const table = typeof job.dataset === "string" ? await datasetOf(job.dataset) : null;
  const names = job.data || job.dataset ? await namesOf(job).catch(() => null) : { free: [] };
  if (text !== editor.text()) return;
  if (!names) return ($("#data").hidden = true);
  const typed = isObject(job.data) ? job.data : {};
  const sources = names.free.map((name) => {
    const column =
      table?.columns.find((other) => other === name) ?? table?.columns.find((other) => other === name.toLowerCase());
    return Object.hasOwn(typed, name) ? { name, value: typed[name] } : { name, column };
  });
  // With no table about, an unknown name is a mistake for the service to explain.
  const listed = sources.filter(({ value }) => table || value !== undefined).slice(0, MOST_NAMES);
  const rows = listed.map((source) => html("label", {}, html("code", {}, source.name), choice(source, table, names)));
  const state = JSON.stringify([rows.map((row) => row.innerHTML), listed.map(({ column }) => column)]);
  if (state !== shown) $("#data-names").replaceChildren(...rows);
  shown = state;
  update($("#data-remarks"), remarks(job, table, sources));
  $("#data").hidden = !rows.length && !$("#data-remarks").children.length;
}

function choice({ name, value, column }, table, names) {
  const own = value === undefined ? "not found: choose a column" : `in the job: ${valueText(value)}`;
  if (!table) return html("span", {}, own);
  const hidden = new Set(names.own);
  const usable = table.details.filter((other) => other.name === column || !(other.problem || hidden.has(other.name)));
  const select = html(
    "select",
    { change: () => match(name, select.value, Boolean(column), names.free).catch((error) => toast(error.message)) },
    !column && html("option", { value: "" }, own),
    usable.map((other) => html("option", { value: other.name }, `column ${other.name} of ${table.name}`)),
  );
  select.value = column ?? "";
  return select;
}

/** Writes the column's name wherever the job had `name`, and drops the numbers that were typed for it. */
async function match(name, column, wasColumn, free) {
  const [job, text] = [editor.job(), editor.text()];
  if (!job) return editor.checkSyntax();
  const kept = Object.entries(job.data ?? {}).filter(([other]) => other !== name && other !== column);
  // Two columns that are both in use change places.
  const isRival = (other) => wasColumn && (other === column || other.toLowerCase() === column);
  const renames = Object.fromEntries([...free.filter(isRival).map((other) => [other, name]), [name, column]]);
  const matched = withLists((await namesOf(job, renames)).job, job);
  if (text === editor.text()) editor.load({ ...matched, data: kept.length ? Object.fromEntries(kept) : undefined });
}

/** Puts back the lists that `namesOf` left out. */
function withLists(sent, whole) {
  if (!isObject(sent)) return typeof sent === "string" ? sent : whole;
  return Object.fromEntries(Object.entries(sent).map(([key, value]) => [key, withLists(value, whole?.[key] ?? value)]));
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
