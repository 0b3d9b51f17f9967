// What a job asks, in a few words, and how two jobs differ.
import { terms, update } from "./dom.js";
import { clip, describeKind, plural } from "./format.js";

const MOST_FIELDS = 30;
// These say how a job is run, and not what it computes.
const INCIDENTAL = ["label", "seed", "stop", "method", "priority", "draws"];
const shown = new WeakMap();

export const isObject = (value) => value !== null && typeof value === "object" && !Array.isArray(value);

/** Each of the spec's values with the names that lead to it. A list is one value. */
export function leaves(value, path = []) {
  if (!isObject(value)) return value === undefined || value === null ? [] : [[path, value]];
  return Object.entries(value).flatMap(([name, item]) => leaves(item, [...path, name]));
}

const asked = (spec) => leaves(spec).filter(([[field]]) => !INCIDENTAL.includes(field));
const byName = (fields) => new Map(fields.map(([path, value]) => [path.join(" › "), JSON.stringify(value)]));

export function valueText(value) {
  if (!Array.isArray(value)) return clip(String(value), 300);
  const size = Array.isArray(value[0])
    ? `${plural(value.length, "row")} of ${value[0].length}`
    : plural(value.length, "value");
  const start = JSON.stringify(value.slice(0, 8)).replaceAll(",", ", ");
  if (value.length <= 8 && start.length <= 80) return start;
  return Array.isArray(value[0]) ? size : `${size}: ${clip(value.slice(0, 3).map(String).join(", "), 60)}, …`;
}

export function showQuestion(list, spec) {
  if (shown.get(list) === spec) return;
  shown.set(list, spec);
  const fields = asked(spec).filter(([[field]]) => field !== "kind");
  fields.sort(([[a]], [[b]]) => (a === "data") - (b === "data"));
  const name = (path) => path.filter((part, i) => i || part !== "model").join(" › ");
  const pairs = fields.slice(0, MOST_FIELDS).map(([path, value]) => [name(path), valueText(value)]);
  const rest = fields.length > MOST_FIELDS ? [["and", plural(fields.length - MOST_FIELDS, "more field")]] : [];
  update(list, terms([...pairs, ...rest]));
}

export function asksTheSame(one, other) {
  const [first, second] = [byName(asked(one)), byName(asked(other))];
  return first.size === second.size && [...first].every(([name, value]) => second.get(name) === value);
}

/** For each of two jobs, the fields in which it is unlike the other. */
export function differences(one, other) {
  const fields = [one, other].map(({ label, seed, stop, ...rest }) => leaves(rest));
  const texts = fields.map(byName);
  return fields.map((own, i) => {
    const unlike = own.filter(([path]) => texts[0].get(path.join(" › ")) !== texts[1].get(path.join(" › ")));
    const words = unlike.slice(0, 4).map(([path, value]) => `${path.at(-1)} ${clip(valueText(value), 50)}`);
    const lacking = [...texts[1 - i].keys()].filter((name) => !texts[i].has(name));
    words.push(...lacking.slice(0, 2).map((name) => `no ${name.split(" › ").at(-1)}`));
    return words.join(", ") + (unlike.length > 4 ? ", …" : "") || `seed ${[one, other][i].seed}`;
  });
}

/** A label for a job that has none. A list of jobs has only their labels to tell them apart. */
export function labelFor(spec) {
  // What is computed comes before the variables that it is computed from.
  const fields = asked(spec).filter(
    ([path]) => !["kind", "data", "dataset", "type"].includes(path.at(path[0] === "model" ? 1 : 0)),
  );
  fields.sort(([a], [b]) => a.length - b.length);
  const words = fields.slice(0, 4).map(([path, value]) => `${path.at(-1)} ${valueText(value)}`);
  return clip(`${describeKind(spec.kind)[0]}: ${words.join(", ")}`, 100).toWellFormed();
}
