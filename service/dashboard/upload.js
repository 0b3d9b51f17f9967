// Uploading a table, and showing how it was read.
import { get, post } from "./api.js";
import { $, action, html, table, toast, update } from "./dom.js";
import * as editor from "./editor.js";
import { clip, plural } from "./format.js";

const FIELDS = {
  decimal: "Decimal mark",
  header_row: "Header row",
  sheet: "Sheet",
  encoding: "Encoding",
  missing: "Missing",
  labels: "Labels",
};
const LISTS = ["missing", "labels"];
const datasets = new Map();
let file = null;
let latest = null;
let uploads = 0;

export const lastUpload = () => latest;

/** The dataset's description, with a `name` to call it by; null if it cannot be had. */
export async function datasetOf(id) {
  if (!datasets.has(id)) {
    const found = await get(`v1/datasets/${encodeURIComponent(id)}`).catch(() => null);
    if (found?.id === id) datasets.set(id, { ...found, name: `table ${id.slice(0, 6)}` });
  }
  return datasets.get(id) ?? null;
}

async function upload() {
  const [turn, { name }, report] = [++uploads, file, $("#table-report")];
  $("#table").hidden = false;
  $("#table-name").textContent = name;
  update(report, "Reading…");
  // A browser refuses to read a file that has changed since it was chosen.
  const content = await file.arrayBuffer().catch(() => null);
  if (!content) {
    update(report, html("p", { class: "warn" }, "The file has changed since you chose it. Choose it again."));
    return $("#file").click();
  }
  try {
    const dataset = { ...(await post(`v1/datasets?${options()}`, content)), name };
    if (turn !== uploads) return;
    datasets.set(dataset.id, (latest = dataset));
    const rows = dataset.details.map((column) => [
      column.name,
      inPageWords(column.problem ?? preview(column, dataset.rows)),
    ]);
    update(
      report,
      html("p", {}, `${plural(dataset.rows, "row")}. Use the columns by name in the job's expressions.`),
      dataset.notes.map((note) => html("p", { class: "warn" }, inPageWords(note))),
      html("div", { class: "scroll", tabindex: 0 }, table(["Name", "Read as"], rows)),
    );
    attach(dataset);
  } catch (error) {
    if (turn !== uploads) return;
    const consequence = "This file was not read, and the job's data are as they were.";
    update(report, html("p", { class: "bad" }, `${consequence} ${inPageWords(error.message)}`));
  }
}

function options() {
  const given = [...new FormData($("#table-options"))];
  const parts = given.flatMap(([name, text]) =>
    (LISTS.includes(name) ? text.split(/[\s,]+/) : [text]).map((part) => [name, part]),
  );
  return new URLSearchParams(parts.filter(([, value]) => value));
}

/** The service speaks of curl and of query parameters. Here they are fields, which open when one is named. */
function inPageWords(message) {
  const option = new RegExp(`(?:the option )?\`(${Object.keys(FIELDS).join("|")})(?:=(\\w+))?\``, "g");
  return message.replace(/ [^.]*\bcurl\b.*?\.(?= |$)/, "").replace(option, (_, name, value) => {
    $("#table-reading").open = true;
    return `“${FIELDS[name]}”${value ? ` as ${value}` : ""}`;
  });
}

function preview({ first, missing, levels }, rows) {
  const values = levels
    ? levels.slice(0, 8).map((level, i) => `${i} = ${clip(level, 30)}`)
    : first.map((value) => value ?? "NA");
  const more = (levels?.length ?? rows) > values.length ? ["…"] : [];
  return [...values, ...more].join("; ") + (missing ? ` (${missing} missing)` : "");
}

/** The table takes the place of the job's own data of the same names, such as an example's. */
export function attach(dataset) {
  if (!editor.checkSyntax()) return toast("Mend the job's text first. Then press “Use it”.");
  const job = editor.job() ?? {};
  const data = Object.entries(job.data ?? {});
  const isReplaced = ([name]) => [name, name.toLowerCase()].some((form) => dataset.columns.includes(form));
  const [replaced, kept] = [data.filter(isReplaced), data.filter((entry) => !isReplaced(entry))];
  editor.load({ ...job, data: kept.length ? Object.fromEntries(kept) : undefined, dataset: dataset.id });
  if (!replaced.length) return;
  toast(`The table replaces the job's data for ${replaced.map(([name]) => name).join(", ")}. Undo brings them back.`);
}

action($("#upload"), () => $("#file").click());
$("#file").addEventListener("change", () => {
  const [chosen] = $("#file").files;
  if (!chosen) return;
  if (chosen.name !== file?.name) $("#table-options").reset();
  file = chosen;
  $("#file").value = ""; // So that the same file can be chosen again once it is mended.
  upload();
});
$("#table-options").addEventListener("submit", (event) => {
  event.preventDefault();
  upload();
});
