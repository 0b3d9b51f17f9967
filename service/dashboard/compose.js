// The card that makes a job: examples, the choice of method, tables, and Run.
import { Refusal, asCurl, get, post } from "./api.js";
import { $, action, copy, html, offer, table, toast, update } from "./dom.js";
import * as editor from "./editor.js";
import { describeKind, kindNames } from "./format.js";

const DRAFT = "reweigh-draft";
let examples = {};
let methods = {};
let file = null;

export async function startComposer(onSubmitted) {
  action($("#run"), () => run(onSubmitted));
  action($("#copy-draft"), () => copy(asCurl(editor.text())));
  action($("#upload"), () => $("#file").click());
  $("#compose").addEventListener("keydown", (event) => {
    if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) $("#run").click();
  });
  $("#source").addEventListener("input", edited);
  $("#example").addEventListener("change", () => pick($("#example").value));
  $("#method").addEventListener("change", () => editor.setField("method", $("#method").value));
  $("#file").addEventListener("change", () => {
    file = $("#file").files[0] ?? file;
    $("#file").value = ""; // So that the same file can be chosen again once it is mended.
    $("#table-options").reset();
    upload();
  });
  $("#table-options").addEventListener("submit", (event) => {
    event.preventDefault();
    upload();
  });
  await loadExamples();
  methods = methodsByKind((await get("openapi.json")).components.schemas);
  offerMethods();
}

export function editCopy(spec) {
  // Without its seed, so that the copy is an independent run.
  const { label, kind, seed, stop, ...rest } = spec;
  editor.load({ label, kind, ...rest, stop });
  $("#source").focus();
}

async function loadExamples() {
  const texts = Object.entries(await get("static/examples.json")).sort(([a], [b]) => a.localeCompare(b));
  examples = Object.fromEntries(texts.map(([name, text]) => [name, JSON.parse(text)]));
  const namesOf = (kind) => Object.keys(examples).filter((name) => examples[name].kind === kind);
  const kinds = [...new Set([...kindNames, ...Object.values(examples).map(({ kind }) => kind)])].filter(
    (kind) => namesOf(kind).length,
  );
  const option = (name) => html("option", { value: name }, examples[name].label ?? name);
  const group = (kind) => html("optgroup", { label: describeKind(kind)[0] }, namesOf(kind).map(option));
  update($("#example"), html("option", { value: "", hidden: "", disabled: "" }, "Your own job"), kinds.map(group));
  $("#kinds").replaceChildren(...kinds.map((kind) => kindButton(kind, namesOf(kind)[0])));
  $("#source").value ||= sessionStorage.getItem(DRAFT) ?? "";
  if (editor.text()) $("#source").dispatchEvent(new Event("input"));
  else pick(namesOf(kinds[0])[0]);
}

function kindButton(kind, example) {
  const [title, about] = describeKind(kind);
  const click = () => {
    pick(example);
    $("#run").focus();
  };
  return html("button", { click }, html("strong", {}, title), html("span", { class: "quiet" }, about));
}

function pick(name) {
  editor.load(examples[name]);
  $(".editor").scrollTop = 0;
}

function edited() {
  try {
    sessionStorage.setItem(DRAFT, editor.text());
  } catch {
    sessionStorage.removeItem(DRAFT); // Too large to keep.
  }
  const job = editor.job();
  if (!job) return;
  $("#example").value = Object.keys(examples).find((name) => examples[name].label === job.label) ?? "";
  offerMethods();
}

function methodsByKind(schemas) {
  const entries = Object.entries(schemas.JobSpec.discriminator.mapping).map(([kind, reference]) => {
    const { method } = schemas[reference.split("/").pop()].properties;
    return [kind, method?.anyOf?.find((choice) => choice.enum)?.enum ?? []];
  });
  return Object.fromEntries(entries);
}

function offerMethods() {
  const job = editor.job();
  if (!job) return;
  const chosen = String(job.method?.name ?? job.method ?? "auto");
  const known = Object.hasOwn(methods, job.kind) ? methods[job.kind] : [];
  offer(
    $("#method"),
    [...new Set([...known, chosen])].map((name) => [name, name]),
  );
  $("#method").value = chosen;
}

async function run(onSubmitted) {
  if (!editor.checkSyntax()) return;
  try {
    const job = await post("v1/jobs", editor.text());
    editor.showErrors([]);
    onSubmitted(job);
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    editor.showErrors(error.errors);
  }
}

async function upload() {
  const report = $("#table-report");
  const options = new URLSearchParams([...new FormData($("#table-options"))].filter(([, value]) => value));
  $("#table").hidden = false;
  $("#table-name").textContent = file.name;
  update(report, "Reading…");
  try {
    const dataset = await post(`v1/datasets?${options}`, file);
    const rows = dataset.details.map((column) => [column.name, column.problem ?? preview(column, dataset.rows)]);
    update(
      report,
      html("p", {}, `${dataset.rows.toLocaleString("en")} rows. Use the columns by name in the job's expressions.`),
      dataset.notes.map((note) => html("p", { class: "warn" }, note)),
      html("div", { class: "scroll", tabindex: 0 }, table(["Name", "Read as"], rows)),
    );
    attach(dataset);
  } catch (error) {
    update(report, html("p", { class: "bad" }, error.message));
  }
}

function preview({ first, missing }, rows) {
  const values = [...first.map((value) => value ?? "NA"), ...(rows > first.length ? ["…"] : [])];
  return values.join("; ") + (missing ? ` (${missing} missing)` : "");
}

/** The table takes the place of the job's own data of the same names, such as an example's. */
function attach(dataset) {
  if (!editor.setField("dataset", dataset.id)) return toast(`Add "dataset": "${dataset.id}" to the job.`);
  const data = Object.entries(editor.job().data ?? {});
  const replaced = data.map(([name]) => name).filter((name) => dataset.columns.includes(name.toLowerCase()));
  if (!replaced.length) return;
  const kept = data.filter(([name]) => !replaced.includes(name));
  editor.setField("data", kept.length ? Object.fromEntries(kept) : undefined);
  toast(`The table replaces the job's data for ${replaced.join(", ")}.`);
}
