// The card that makes a job or a sweep: examples, and Run.
import { Refusal, asCurl, insist, post } from "./api.js";
import { showData } from "./data.js";
import { $, action, copy, html, toast, update } from "./dom.js";
import * as editor from "./editor.js";
import { describeKind, kindNames } from "./format.js";
import { showHelp, startHelp } from "./help.js";
import { learnMethods, offerMethods } from "./methods.js";
import { readOver, setOver } from "./over.js";
import { asksTheSame, labelFor } from "./question.js";

let examples = {};

/** `onSubmitted` is given the fragment of the new job's or sweep's address. */
export async function startComposer(onSubmitted) {
  action($("#run"), () => run(onSubmitted));
  action($("#copy-draft"), () => editor.checkSyntax() && copy(asCurl(...draftRequest())));
  $("#compose").addEventListener("keydown", (event) => {
    if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) $("#run").click();
  });
  $("#source").addEventListener("input", edited);
  $("#example").addEventListener("change", () => pick($("#example").value));
  await loadExamples();
  learnMethods(await startHelp());
}

export function editCopy(spec, over) {
  // Without its seed, so that the copy is an independent run, and without a label that was only made from its fields.
  const { label, kind, seed, stop, ...rest } = spec;
  replaceDraft({ label: label === labelFor(spec) ? undefined : label, kind, ...rest, stop }, over);
  $("#source").focus();
}

function replaceDraft(job, over) {
  const isEdited = editor.text() && !$("#example").value;
  editor.load(job);
  if (over) setOver(over);
  $(".editor").scrollTop = 0;
  if (isEdited) toast("Undo brings your draft back.");
}

async function loadExamples() {
  const texts = Object.entries(await insist("static/examples.json")).sort(([a], [b]) => a.localeCompare(b));
  examples = Object.fromEntries(texts.map(([name, text]) => [name, JSON.parse(text)]));
  const namesOf = (kind) => Object.keys(examples).filter((name) => examples[name].kind === kind);
  const kinds = [...new Set([...kindNames, ...Object.values(examples).map(({ kind }) => kind)])].filter(
    (kind) => namesOf(kind).length,
  );
  const option = (name) => html("option", { value: name }, examples[name].label ?? name);
  const group = (kind) => html("optgroup", { label: describeKind(kind)[0] }, namesOf(kind).map(option));
  update($("#example"), html("option", { value: "", hidden: "", disabled: "" }, "Your own job"), kinds.map(group));
  $("#kinds").replaceChildren(...kinds.map((kind) => kindButton(kind, namesOf(kind)[0])));
  if (!editor.resume()) pick(namesOf(kinds[0])[0]);
}

function kindButton(kind, example) {
  const [title, about] = describeKind(kind);
  const click = () => {
    pick(example);
    $("#run").focus();
  };
  return html("button", { click }, html("strong", {}, title), html("span", { class: "quiet" }, about));
}

const pick = (name) => replaceDraft(examples[name]);

/** The example whose label the job has. */
const namesake = (job) => Object.keys(examples).find((name) => examples[name].label === job.label);

function edited() {
  const job = editor.job();
  const name = job && namesake(job);
  $("#example").value = name && asksTheSame(examples[name], job) ? name : "";
  offerMethods();
  showData();
  showHelp();
}

/** The route and the body. The text goes as it was typed, so that the service can find fault with it. */
function draftRequest() {
  const over = readOver();
  let job = editor.job();
  // An example's label is about the example, so it goes once the question has changed.
  const name = job && namesake(job);
  if (name && (over || !asksTheSame(examples[name], job))) editor.load((job = { ...job, label: undefined }));
  if (over) {
    const label =
      job?.label ??
      `${describeKind(job?.kind)[0]} by ${Object.keys(over)
        .join(", ")
        .replace(/[^ ]*\//g, "")}`;
    return [
      "v1/sweeps",
      `{"job": ${editor.text()}, "over": ${JSON.stringify(over)}, "label": ${JSON.stringify(label)}}`,
    ];
  }
  const isNameless = job?.kind && job.label === undefined;
  const labelled = () => `{"label": ${JSON.stringify(labelFor(job))},`;
  return ["v1/jobs", isNameless ? editor.text().replace("{", labelled) : editor.text()];
}

async function run(onSubmitted) {
  if (!editor.checkSyntax()) return;
  const [route, body] = draftRequest();
  try {
    const { id } = await post(`${route}?spec=false`, body);
    editor.showErrors([]);
    onSubmitted(route === "v1/sweeps" ? `sweep/${id}` : id);
  } catch (error) {
    if (!(error instanceof Refusal)) throw error;
    const inPageWords = (detail) => detail.replace("Upload it to /v1/datasets first.", "Upload the table again.");
    const inJob = (pointer) => pointer.replace(/^\/job(?=\/|$)/, "");
    editor.showErrors(
      error.errors.map(({ pointer, detail }) => ({ pointer: inJob(pointer), detail: inPageWords(detail) })),
    );
  }
}
