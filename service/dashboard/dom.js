// Building the page. Strings only ever become text nodes, so users' text is never read as markup.

export const $ = (selector) => document.querySelector(selector);

function fill(node, attributes, children) {
  for (const [name, value] of Object.entries(attributes)) {
    if (typeof value === "function") node.addEventListener(name, value);
    else node.setAttribute(name, value);
  }
  for (const child of children.flat()) if (child) node.append(child);
  return node;
}

export const html = (tag, attributes = {}, ...children) => fill(document.createElement(tag), attributes, children);

export const svg = (tag, attributes = {}, ...children) =>
  fill(document.createElementNS("http://www.w3.org/2000/svg", tag), attributes, children);

export function table(headings, rows) {
  const row = (tag, cells) =>
    html(
      "tr",
      {},
      cells.map((cell) => html(tag, {}, cell)),
    );
  return html(
    "table",
    {},
    html("thead", {}, row("th", headings)),
    html(
      "tbody",
      {},
      rows.map((r) => row("td", r)),
    ),
  );
}

const FIRST_ROWS = 15;
const rowsShown = new WeakMap();

/** Fills the container with a table of `total` rows, from `rowAt(i)`. If only the first are shown, it says so. */
export function showRows(container, headings, total, rowAt) {
  const length = Math.min(total, rowsShown.get(container) ?? FIRST_ROWS);
  if (!container.children.length) {
    container.append(html("div", { class: "scroll", tabindex: 0 }), html("button", { class: "more" }));
  }
  const [area, more] = container.children;
  update(
    area,
    table(
      headings,
      Array.from({ length }, (_, i) => rowAt(i)),
    ),
  );
  more.hidden = length === total;
  more.textContent = `${length.toLocaleString("en")} of ${total.toLocaleString("en")} rows. Show more`;
  more.onclick = () => {
    rowsShown.set(container, 10 * length);
    showRows(container, headings, total, rowAt);
  };
}

export function collapseRows(container) {
  rowsShown.delete(container);
}

/** Terms and their descriptions, for a `dl`. */
export const terms = (pairs) =>
  pairs.map(([name, value]) => html("div", {}, html("dt", {}, name), html("dd", {}, value)));

/** A line of a verdict: its tone, its opening words and the rest. */
export const remark = ([tone, opening, words]) => html("p", { class: tone }, html("strong", {}, opening), ` ${words}`);

/** Leaves an unchanged part alone, so that it keeps any selection and a screen reader does not repeat it. */
export function update(parent, ...children) {
  const fresh = fill(parent.cloneNode(), {}, children);
  if (!fresh.isEqualNode(parent)) parent.replaceChildren(...fresh.childNodes);
}

/** Gives a select these [value, text, attributes] options, and keeps its choice if that is among them. */
export function offer(select, options) {
  const chosen = select.value;
  update(
    select,
    options.map(([value, text, more]) => html("option", { value, ...more }, text)),
  );
  const wanted = Math.max(
    0,
    options.findIndex(([value]) => value === chosen),
  );
  if (select.selectedIndex !== wanted) select.selectedIndex = wanted;
}

let toastTimer;
export function toast(message) {
  $("#toast").textContent = message;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => $("#toast").replaceChildren(), 2500 + 50 * message.length);
}

/** A button's handler that runs once at a time and reports its failure. */
export function action(button, work) {
  button.addEventListener("click", async () => {
    if (button.ariaBusy === "true") return;
    button.ariaBusy = "true";
    try {
      await work();
    } catch (error) {
      toast(error.message);
    } finally {
      button.ariaBusy = "false";
    }
  });
}

export async function copy(text) {
  try {
    await navigator.clipboard.writeText(text);
    toast("Copied.");
  } catch {
    // Browsers keep the clipboard from pages on plain HTTP, except on loopback.
    $("#copy-dialog textarea").value = text;
    $("#copy-dialog").showModal();
    $("#copy-dialog textarea").select();
  }
}
