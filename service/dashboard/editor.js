// The job's text, with its mistakes marked where they are.
import { $, html, update } from "./dom.js";
import { History } from "./history.js";
import { locate, outline, pretty, tokenize } from "./outline.js";

// Past this, colouring every number of a data set would make typing slow.
const MOST_COLOURED = 5000,
  MOST_NUMBERED = 3000;
const source = $("#source");
const history = new History();
let syntaxTimer;

export const text = () => source.value;

/** The job, or null if the text is not a JSON object. */
export function job() {
  try {
    const value = JSON.parse(source.value);
    return typeof value === "object" && !Array.isArray(value) ? value : null;
  } catch {
    return null;
  }
}

/** Replaces the text, in one step that can be undone. */
export function load(spec) {
  history.record(pretty(spec));
  restore();
}

/** Brings back the draft of an earlier visit, and says whether there was one. */
export function resume() {
  if (source.value) history.record(source.value);
  restore();
  return Boolean(source.value);
}

function restore() {
  const [before, after] = [source.value, history.present];
  let caret = 0;
  while (caret < after.length && before[caret] === after[caret]) caret++;
  source.value = after;
  source.setSelectionRange(caret, caret);
  source.dispatchEvent(new Event("input"));
}

function travel(steps) {
  if (history.move(steps)) restore();
}

/** Says whether it could: not while the text is broken. */
export function setField(name, value) {
  if (!checkSyntax()) return false;
  load({ ...job(), [name]: value });
  return true;
}

export function checkSyntax() {
  clearTimeout(syntaxTimer);
  const { mistake } = outline(tokenize(source.value));
  if (mistake) show([{ range: mistake, detail: mistake.detail }]);
  return !mistake;
}

/** Marks the service's errors, each a `pointer` and a `detail`. */
export function showErrors(errors) {
  const { places } = outline(tokenize(source.value));
  show(errors.map((error) => ({ ...error, range: locate(source.value, places, error) })));
  reveal($("#mirror .wrong"));
}

function reveal(mark) {
  if (!mark) return;
  const editor = $(".editor");
  editor.scrollTop += mark.getBoundingClientRect().top - editor.getBoundingClientRect().top - editor.clientHeight / 2;
}

function show(mistakes) {
  paint(mistakes.flatMap(({ range }) => range ?? []));
  source.ariaInvalid = String(mistakes.length > 0);
  $("#mistakes").replaceChildren(...mistakes.map(mistakeItem));
}

function mistakeItem({ range, pointer, detail }) {
  const line = range && `Line ${source.value.slice(0, range.start).split("\n").length}`;
  const where = [line, pointer?.slice(1).replaceAll("/", " › ")].filter(Boolean).join(", ");
  const click = () => {
    if (range) source.setSelectionRange(range.start, range.end);
    source.focus({ preventScroll: true });
    const mark = range && $(`#mirror [data-start="${range.start}"]`);
    reveal(mark);
    mark?.scrollIntoView({ block: "nearest" });
  };
  const words = detail.replace(/^column \d+: /, "");
  return html("li", {}, html("button", { click }, where && html("strong", { class: "bad" }, `${where}: `), words));
}

function paint(wrong) {
  const content = source.value;
  const tokens = tokenize(content)
    .filter((token) => token.kind !== "other")
    .slice(0, MOST_COLOURED);
  const lineStarts = new Set([0]);
  for (let end = -1; lineStarts.size < MOST_NUMBERED && (end = content.indexOf("\n", end + 1)) >= 0;) {
    lineStarts.add(end + 1);
  }
  const edges = [...lineStarts, content.length, ...[...tokens, ...wrong].flatMap(({ start, end }) => [start, end])];
  const cuts = [...new Set(edges)].sort((a, b) => a - b);
  const lines = [];
  let current = 0;
  cuts.forEach((start, i) => {
    while (tokens[current]?.end <= start) current++;
    const kind = tokens[current]?.start <= start ? tokens[current].kind : "";
    const isWrong = wrong.some((range) => range.start <= start && start < range.end);
    const attributes = isWrong ? { class: `${kind} wrong`, "data-start": start } : { class: kind };
    if (lineStarts.has(start)) lines.push(html("div"));
    // The last line needs an end too, or it would have no height when it is empty.
    lines.at(-1).append(html("span", attributes, i + 1 < cuts.length ? content.slice(start, cuts[i + 1]) : "\n"));
  });
  update($("#mirror"), lines);
}

source.addEventListener("input", (event) => {
  history.record(source.value, /^(insertText|insertLineBreak|deleteContent)/.test(event.inputType));
  $("#undo").disabled = !history.canMove(-1);
  $("#redo").disabled = !history.canMove(1);
  show([]);
  clearTimeout(syntaxTimer);
  syntaxTimer = setTimeout(checkSyntax, 900);
});

// The browser's own undo does not know of the changes that the page makes.
source.addEventListener("beforeinput", (event) => {
  const steps = { historyUndo: -1, historyRedo: 1 }[event.inputType];
  if (!steps) return;
  event.preventDefault();
  travel(steps);
});
$("#compose").addEventListener("keydown", (event) => {
  const steps = { z: event.shiftKey ? 1 : -1, y: 1 }[event.key?.toLowerCase()];
  if (!steps || !(event.ctrlKey || event.metaKey) || event.altKey || event.target.matches("input")) return;
  event.preventDefault();
  travel(steps);
});
$("#undo").addEventListener("click", () => travel(-1));
$("#redo").addEventListener("click", () => travel(1));
addEventListener("beforeunload", (event) => history.save() || event.preventDefault());
