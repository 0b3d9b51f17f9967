// Help beside the editor. Kinds and their fields come from the schema, and the rest from the language's own tables.
import { insist } from "./api.js";
import { $, html, terms, update } from "./dom.js";
import * as editor from "./editor.js";

const TITLES = {
  constants: "Constants",
  distributions: "Distributions",
  functions: "Functions",
  operators: "Operators",
};
let schemas = {};
let kinds = {};
let language = {};

const resolve = (reference) => schemas[reference.split("/").pop()];
const plain = (text = "") => text.replaceAll("`", "");

/** Gives the schema of each kind of job. */
export async function startHelp() {
  ({ schemas } = (await insist("openapi.json")).components);
  const entries = Object.entries(schemas.JobSpec.discriminator.mapping);
  kinds = Object.fromEntries(entries.map(([kind, reference]) => [kind, resolve(reference)]));
  language = await insist("static/language.json");
  showHelp();
  return kinds;
}

function topics() {
  const job = editor.job() ?? {};
  const kind = Object.hasOwn(kinds, job.kind) ? kinds[job.kind] : null;
  const models = kind?.properties.model?.discriminator?.mapping ?? {};
  const model = Object.hasOwn(models, job.model?.type) ? resolve(models[job.model.type]) : null;
  const fields = (schema) =>
    Object.entries(schema?.properties ?? {}).map(([name, field]) => [name, plain(field.description)]);
  return [
    ...Object.entries(TITLES).map(([group, title]) => [
      title,
      (language[group] ?? []).map((entry) => [entry.signature, plain(entry.about)]),
    ]),
    ["Kinds of job", Object.entries(kinds).map(([name, { description }]) => [name, plain(description)])],
    [`Fields of the kind ${job.kind}`, fields(kind)],
    [
      "Types of model",
      Object.entries(models).map(([name, reference]) => [name, plain(resolve(reference).description)]),
    ],
    [`Fields of the model ${job.model?.type}`, fields(model)],
  ];
}

export function showHelp() {
  if (!$("#help").open) return;
  const wanted = $("#help-search").value.trim().toLowerCase();
  const parts = topics().flatMap(([title, entries]) => {
    const found = entries.filter((entry) => [title, ...entry].join(" ").toLowerCase().includes(wanted));
    return found.length ? [html("h3", {}, title), html("dl", {}, terms(found))] : [];
  });
  update($("#help-topics"), parts.length ? parts : html("p", { class: "quiet" }, "Nothing matches."));
}

$("#help").addEventListener("toggle", showHelp);
$("#help-search").addEventListener("input", showHelp);
