// The choice of method. The service says which ones it would accept for the job in the editor.
import { post } from "./api.js";
import { $, offer } from "./dom.js";
import * as editor from "./editor.js";
import { isObject } from "./question.js";

// Asking builds the job once for each method.
const MOST_LETTERS = 200_000,
  PAUSE_MS = 400;
const optionsByMethod = new Map();
let byKind = {};
let suited = { kind: null, names: null };
let timer;

export function learnMethods(kinds) {
  const names = ({ properties }) => properties.method?.anyOf?.find((choice) => choice.enum)?.enum ?? [];
  byKind = Object.fromEntries(Object.entries(kinds).map(([kind, schema]) => [kind, names(schema)]));
  offerMethods();
}

export function offerMethods() {
  show();
  clearTimeout(timer);
  $("#method").ariaBusy = "true";
  timer = setTimeout(ask, PAUSE_MS);
}

async function ask() {
  const [text, job] = [editor.text(), editor.job()];
  const query = new URLSearchParams(namesFor(job?.kind).map((name) => ["method", name]));
  const isAskable = query.size && text.length < MOST_LETTERS;
  const names = isAskable ? await post(`v1/dashboard/methods?${query}`, text).catch(() => []) : [];
  if (text !== editor.text()) return;
  // If none suits, the fault is elsewhere in the job, and Run will show it.
  suited = { kind: job?.kind, names: names.length ? names : null };
  $("#method").ariaBusy = "false";
  show();
}

const namesFor = (kind) => (Object.hasOwn(byKind, kind) ? byKind[kind] : []);
const nameOf = (method) => String(method?.name ?? method ?? "auto");

function show() {
  const job = editor.job();
  if (!job) return;
  const known = (suited.kind === job.kind && suited.names) || namesFor(job.kind);
  offer(
    $("#method"),
    [...new Set([...known, nameOf(job.method)])].map((name) => [name, name]),
  );
  $("#method").value = nameOf(job.method);
}

// A method's options come back with it.
$("#method").addEventListener("change", () => {
  const { kind, method } = editor.job() ?? {};
  const chosen = $("#method").value;
  optionsByMethod.set(`${kind} ${nameOf(method)}`, isObject(method) ? method : undefined);
  editor.setField("method", optionsByMethod.get(`${kind} ${chosen}`) ?? chosen);
});
