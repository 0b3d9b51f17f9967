// The fields that the editor's job is swept over.
import { $, html, update } from "./dom.js";
import * as editor from "./editor.js";
import { leaves } from "./question.js";

const rows = () => [...$("#over-rows").children];

/** Values by pointer, or null if the job is to run once. Throws if a row is unfinished. */
export function readOver() {
  const entries = rows().map((row) => {
    const [field, values] = [...row.querySelectorAll("input")].map((input) => input.value.trim());
    const items = split(values);
    if (!field || items.includes(""))
      throw new Error("A sweep needs a field and its values, such as /steps and 20, 40, 80.");
    return [field.replace(/^\/?/, "/"), items.map(valueOf)];
  });
  if (new Set(entries.map(([pointer]) => pointer)).size < entries.length)
    throw new Error("The sweep names a field twice.");
  return entries.length ? Object.fromEntries(entries) : null;
}

export function setOver(over) {
  $("#over-rows").replaceChildren();
  for (const [pointer, values] of Object.entries(over ?? {}))
    addRow(pointer, values.map((value) => JSON.stringify(value)).join(", "));
  changed();
}

/** At the commas outside brackets and quotes, so that a value may be [8, 8] or normal(0, 1). */
function split(text) {
  const items = [""];
  let depth = 0;
  for (const piece of text.match(/"(?:[^"\\]|\\.)*"|./g) ?? []) {
    depth += "([{".includes(piece) - ")]}".includes(piece);
    if (piece === "," && depth <= 0) items.push("");
    else items[items.length - 1] += piece;
  }
  return items.map((item) => item.trim());
}

function valueOf(text) {
  try {
    return JSON.parse(text);
  } catch {
    return Number.isFinite(Number(text)) ? Number(text) : text;
  }
}

function addRow(pointer, values) {
  const remove = () => {
    row.remove();
    changed();
    $("#add-over").focus();
  };
  const row = html(
    "div",
    {},
    html("input", {
      "aria-label": "Field to sweep",
      list: "pointers",
      placeholder: "/field",
      value: pointer,
      focus: offerPointers,
    }),
    html("input", { "aria-label": "Its values", placeholder: "20, 40, 80", value: values }),
    html("button", { "aria-label": "Do not sweep this field", click: remove }, "×"),
  );
  $("#over-rows").append(row);
  return row;
}

function offerPointers() {
  const escaped = (name) => `/${name.replaceAll("~", "~0").replaceAll("/", "~1")}`;
  const paths = leaves(editor.job() ?? {}).map(([path]) => path.map(escaped).join(""));
  const pointers = [...new Set([...paths, "/method"])].filter(
    (pointer) => !/^\/(kind|label|model\/type)$/.test(pointer),
  );
  update(
    $("#pointers"),
    pointers.slice(0, 200).map((value) => html("option", { value })),
  );
}

function changed() {
  $("#over").hidden = !rows().length;
  $("#run").textContent = rows().length ? "Run the sweep" : "Run";
}

$("#add-over").addEventListener("click", () => {
  const row = addRow("", "");
  changed();
  row.firstChild.focus();
});
