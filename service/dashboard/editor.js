// The job's text, with its mistakes marked where they are.
import { $, html, update } from "./dom.js";
import { locate, outline, pretty, tokenize } from "./outline.js";

// Past this, colouring every number of a data set would make typing slow.
const MOST_COLOURED = 5000;
const source = $("#source");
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

export function load(spec) {
  source.value = pretty(spec);
  source.dispatchEvent(new Event("input"));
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
  const first = $("#mirror .wrong");
  if (first) $(".editor").scrollTop = first.offsetTop - $(".editor").clientHeight / 2;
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
    source.focus();
  };
  const words = detail.replace(/^column \d+: /, "");
  return html("li", {}, html("button", { click }, where && html("strong", { class: "bad" }, `${where}: `), words));
}

function paint(wrong) {
  const content = source.value;
  const tokens = tokenize(content)
    .filter((token) => token.kind !== "other")
    .slice(0, MOST_COLOURED);
  const edges = new Set([0, content.length, ...[...tokens, ...wrong].flatMap(({ start, end }) => [start, end])]);
  const cuts = [...edges].sort((a, b) => a - b);
  let current = 0;
  const pieces = cuts.slice(0, -1).map((start, i) => {
    while (tokens[current]?.end <= start) current++;
    const kind = tokens[current]?.start <= start ? tokens[current].kind : "";
    const marked = wrong.some((range) => range.start <= start && start < range.end) ? " wrong" : "";
    return html("span", { class: kind + marked }, content.slice(start, cuts[i + 1]));
  });
  update($("#mirror"), pieces, "\n");
}

source.addEventListener("input", () => {
  show([]);
  clearTimeout(syntaxTimer);
  syntaxTimer = setTimeout(checkSyntax, 900);
});
