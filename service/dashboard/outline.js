// Where each part of a JSON text is, so that a pointer from the service can be shown in the editor.

const STRING = /"(?:[^"\\\x00-\x1f]|\\["\\/bfnrt]|\\u[\da-fA-F]{4})*"/;
const LITERAL = /-?(?:0|[1-9]\d*)(?:\.\d+)?(?:[eE][+-]?\d+)?|true|false|null/;
const OTHER = /"[^\n]*|\w+|\S/;
const TOKEN = new RegExp(`\\s*(?:(${STRING.source})|(${LITERAL.source})|(${OTHER.source}))`, "gy");

export function tokenize(text) {
  const tokens = Array.from(text.matchAll(TOKEN), (found) => {
    const word = found[1] ?? found[2] ?? found[3];
    const end = found.index + found[0].length;
    return { word, start: end - word.length, end, kind: found[1] ? "string" : found[2] ? "literal" : "other" };
  });
  tokens.forEach((token, i) => token.kind === "string" && tokens[i + 1]?.word === ":" && (token.kind = "key"));
  return tokens;
}

/** Each pointer's `{key, start, end}`, and the first `mistake` in the syntax, if there is one. */
export function outline(tokens) {
  const places = new Map();
  let next = 0;
  const take = (word) => tokens[next]?.word === word && ++next;

  function fail(detail, token = tokens[next]) {
    if (token?.kind === "other" && token.word[0] === '"')
      detail = "This text lacks its closing quote, or has a stray backslash.";
    const { start, end } = token ?? tokens.at(-1) ?? { start: 0, end: 0 };
    throw { start, end, detail };
  }

  function members(closer, member) {
    if (take(closer)) return;
    let index = 0;
    do {
      if (tokens[next]?.word === closer) fail("No comma may follow the last entry.", tokens[next - 1]);
      member(index++);
    } while (take(","));
    if (!take(closer)) fail(`A comma or ${closer} should follow this.`, tokens[next - 1]);
  }

  function field(pointer) {
    const key = tokens[next];
    if (key?.kind !== "key") fail("Expected a name in double quotes, then a colon.");
    next += 2;
    value(`${pointer}/${JSON.parse(key.word).replaceAll("~", "~0").replaceAll("/", "~1")}`, key);
  }

  function value(pointer, key) {
    const first = tokens[next];
    if (take("{")) members("}", () => field(pointer));
    else if (take("[")) members("]", (index) => value(`${pointer}/${index}`));
    else if (first && first.kind !== "other") next++;
    else fail("Expected a value: a number, text in double quotes, a list or an object.");
    places.set(pointer, { key, start: first.start, end: tokens[next - 1].end });
  }

  try {
    value("");
    if (next < tokens.length) fail("Nothing may follow the job's closing bracket.");
    return { places };
  } catch (mistake) {
    return { places, mistake: mistake.detail ? mistake : { start: 0, end: 1, detail: "This is nested too deeply." } };
  }
}

/** The stretch of text that one of the service's errors is about. */
export function locate(text, places, { pointer, detail }) {
  let nearest = pointer;
  while (nearest && !places.has(nearest)) nearest = nearest.slice(0, nearest.lastIndexOf("/"));
  const place = places.get(nearest);
  if (!pointer || !place) return null;
  const column = /^column (\d+):/.exec(detail);
  if (column && nearest === pointer && text[place.start] === '"') {
    const letters = text.slice(place.start + 1, place.end - 1).match(/\\u.{4}|\\.|./gu) ?? [];
    const index = column[1] > letters.length ? unfinished(letters) : column[1] - 1;
    const start = place.start + 1 + letters.slice(0, index).join("").length;
    return { start, end: start + /^[\p{L}\p{N}_]+|^./u.exec(text.slice(start, place.end))[0].length };
  }
  const isShort = nearest === pointer && !text.slice(place.start, place.end).includes("\n");
  return { start: (place.key ?? place).start, end: isShort ? place.end : (place.key?.end ?? place.start + 1) };
}

/** For an expression that ends too soon: the bracket that is still open, or else its last sign. */
function unfinished(letters) {
  const open = [];
  letters.forEach((letter, i) => ("([".includes(letter) ? open.push(i) : ")]".includes(letter) && open.pop()));
  return (
    open.at(-1) ??
    Math.max(
      letters.findLastIndex((letter) => letter !== " "),
      0,
    )
  );
}

/** JSON with short parts, and rows of numbers, on one line. */
export function pretty(value, indent = "") {
  if (value === null || typeof value !== "object") return JSON.stringify(value);
  const isList = Array.isArray(value);
  const [open, close] = isList ? "[]" : "{}";
  const items = Object.entries(value)
    .filter(([, item]) => item !== undefined)
    .map(([name, item]) => (isList ? "" : `${JSON.stringify(name)}: `) + pretty(item, `${indent}  `));
  const line = items.join(", ");
  if ((indent && line.length < 36) || (isList && !/[[{]/.test(line))) return open + line + close;
  return `${open}\n${indent}  ${items.join(`,\n${indent}  `)}\n${indent}${close}`;
}
