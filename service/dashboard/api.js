// Calls to the service. Addresses are relative, so the page also works behind a proxy's prefix.
import { $, html } from "./dom.js";

const KEY = "reweigh-key";
// What a proxy answers for a service that it cannot reach.
const GATEWAY_FAULTS = [502, 503, 504];
let asking = null;

export class Refusal extends Error {
  constructor(status, problem) {
    super(problem.detail ?? `The service answered ${status}.`);
    this.status = status;
    this.errors = problem.errors ?? [{ pointer: "", detail: this.message }];
  }
}

export async function request(path, options = {}) {
  for (;;) {
    const key = sessionStorage.getItem(KEY);
    const headers = { ...options.headers, ...(key && { Authorization: `Bearer ${key}` }) };
    const reply = await fetch(path, { ...options, headers }).catch((error) => {
      if (error.name === "AbortError") throw error;
    });
    const problem = reply?.ok ? {} : ((await reply?.json().catch(() => null)) ?? {});
    $("#offline").hidden = Boolean(reply) && !(GATEWAY_FAULTS.includes(reply.status) && !problem.detail);
    if (!$("#offline").hidden) throw new Error("The service does not answer.");
    if (reply.ok) return reply;
    if (reply.status !== 401) throw new Refusal(reply.status, problem);
    if (key === sessionStorage.getItem(KEY)) await (asking ??= askForKey(key !== null));
  }
}

export const get = async (path, signal) => (await request(path, { signal })).json();
export const post = async (path, body) => (await request(path, { method: "POST", body })).json();
export const jobPath = (id) => `v1/jobs/${encodeURIComponent(id)}`;
export const sweepPath = (id) => `v1/sweeps/${encodeURIComponent(id)}`;
export const tablePath = (id, name) => `${jobPath(id)}/tables/${encodeURIComponent(name)}`;
export const pause = (milliseconds) => new Promise((resolve) => setTimeout(resolve, milliseconds));

/** Up to `wanted` jobs or sweeps, newest first and without their specs, and whether there are more. */
export async function listed(name, filters, wanted) {
  const found = [];
  let cursor = "";
  do {
    const query = { ...filters, spec: "false", limit: Math.min(wanted - found.length, 1000), cursor };
    const page = await get(`v1/${name}?${new URLSearchParams(Object.entries(query).filter(([, value]) => value))}`);
    found.push(...page[name]);
    cursor = page.next;
  } while (cursor && found.length < wanted);
  return { found, more: Boolean(cursor) };
}

/** For what the page cannot do without: tries until the service answers. */
export async function insist(path) {
  for (;;) {
    try {
      return await get(path);
    } catch (error) {
      if (error instanceof Refusal) throw error;
      await pause(1000);
    }
  }
}

function askForKey(wasWrong) {
  const dialog = $("#key-dialog");
  $("#key-error").textContent = wasWrong ? "That key is wrong." : "";
  $("#key").value = "";
  dialog.showModal();
  return new Promise((resolve) => {
    dialog.onclose = () => asking && !dialog.open && dialog.showModal(); // Nothing works without it.
    dialog.onsubmit = (event) => {
      event.preventDefault();
      // A header holds bytes, one a character.
      sessionStorage.setItem(KEY, String.fromCharCode(...new TextEncoder().encode($("#key").value.trim())));
      asking = null;
      dialog.close();
      resolve();
    };
  });
}

export async function downloadCsv(path, name) {
  const href = URL.createObjectURL(await (await request(`${path}?format=csv`)).blob());
  html("a", { href, download: `${name}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/**
 * A shell command that posts the body. It names the key's variable, never the key. The body goes through printf, which
 * is built into the shell and so has no limit on its length.
 */
export function asCurl(route, body) {
  const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;
  return [
    `printf '%s' ${quoted(body.trim())} | curl ${quoted(new URL(route, location).href)}`,
    ...(sessionStorage.getItem(KEY) ? ['-H "Authorization: Bearer $REWEIGH_API_KEY"'] : []),
    "-H 'Content-Type: application/json' -H 'Prefer: wait=60' --data-binary @-",
  ].join(" \\\n  ");
}
