// The names that a job's expressions read, by the rules with which the service finds a table's columns.
import { isObject } from "./question.js";

// Neither a function's name, a keyword argument's nor the exponent of a number.
const USED_NAME = /(?<![\p{L}\p{N}_.])[\p{L}_][\p{L}\p{N}_]*(?![\p{L}\p{N}_]|\s*(?:\(|=(?!=)))/gu;
const WITHOUT_EXPRESSIONS = "kind type label priority method stop dataset data boundary lattice measure".split(" ");
const DEFINING = ["variables", "define", "initial", "transition", "generated"];
const RESERVED = ["and", "or", "not", "pi", "π", "inf"];

/** The names that the job gives a meaning itself, and that therefore hide columns. */
export function ownNames(job) {
  const fields = [job, job.model].filter(isObject).flatMap((part) => DEFINING.map((field) => part[field]));
  return new Set([...fields.filter(isObject).flatMap(Object.keys), ...RESERVED, ...(job.transition ? ["t"] : [])]);
}

/** The names that must come from data. */
export function freeNames(job) {
  const names = new Set();
  renamed(job, (name) => names.add(name) && name);
  return [...names].sort();
}

/** The job with each free name replaced by what `rename` gives for it. */
export function renamed(job, rename) {
  const own = ownNames(job);
  const entries = (value, change) => Object.fromEntries(Object.entries(value).map(change));

  function inside(value, key) {
    if (isObject(value)) {
      return entries(value, ([name, item]) => [key === "observe" ? inside(name) : name, inside(item, name)]);
    }
    const isTime = (name) => name === "t" && ["transition", "derivative"].includes(key);
    return value?.replace?.(USED_NAME, (name) => (own.has(name) || isTime(name) ? name : rename(name))) ?? value;
  }

  const part = (fields) =>
    entries(fields, ([name, value]) => {
      if (name === "model" && isObject(value)) return [name, part(value)];
      return [name, WITHOUT_EXPRESSIONS.includes(name) ? value : inside(value, name)];
    });
  return part(job);
}
