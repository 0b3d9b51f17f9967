// Help beside the editor. Kinds and their fields come from the schema, and the rest from the language's own tables.
import { insist } from "./api.js";
import { $, html, terms, update } from "./dom.js";
import * as editor from "./editor.js";
import { number } from "./format.js";

const TITLES = {
  constants: "Constants",
  definitions: "Objects in define",
  distributions: "Distributions",
  functions: "Functions",
  operators: "Operators",
};
const MOST_NAMED = 4;
let schemas = {};
let kinds = {};
let language = {};
let ownFunctions = [];

const resolve = (reference) => schemas[reference.split("/").pop()];
const plain = (text = "") => text.replaceAll("`", "");

/** Gives the schema of each kind of job. */
export async function startHelp() {
  ({ schemas } = (await insist("openapi.json")).components);
  const entries = Object.entries(schemas.JobSpec.discriminator.mapping);
  kinds = Object.fromEntries(entries.map(([kind, reference]) => [kind, resolve(reference)]));
  language = await insist("static/language.json");
  showHelp();
  // Not awaited, since this alone of the three needs the key.
  insist("v1/functions").then(learnFunctions, () => {});
  return kinds;
}

function learnFunctions({ functions }) {
  const sized = (shape) => (shape?.length ? `[${shape.join(", ")}]` : "");
  ownFunctions = functions.map(({ name, parameters, shape, description, cost }) => [
    `${name}(${parameters.map((each) => each.name + sized(each.shape)).join(", ")})`,
    [description, shape.length && `Gives ${shape.join(" × ")} numbers.`, cost && `About ${number(cost, 2)} s a point.`]
      .filter(Boolean)
      .join(" "),
  ]);
  const names = functions.slice(0, MOST_NAMED).map(({ name }) => name);
  const rest = functions.length > MOST_NAMED ? ", …" : "";
  update($("#own-functions"), names.length ? `, and this service's own ${names.join(", ")}${rest}` : "");
  showHelp();
}

function topics() {
  const job = editor.job() ?? {};
  const kind = Object.hasOwn(kinds, job.kind) ? kinds[job.kind] : null;
  const models = kind?.properties.model?.discriminator?.mapping ?? {};
  const model = Object.hasOwn(models, job.model?.type) ? resolve(models[job.model.type]) : null;
  const fields = (schema) =>
    Object.entries(schema?.properties ?? {}).map(([name, field]) => [name, plain(field.description)]);
  return [
    ["This service's own functions", ownFunctions],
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
