// Calls to the service. Addresses are relative, so the page also works behind a proxy's prefix.
import { $, html } from "./dom.js";

const KEY = "reweigh-key";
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
      $("#offline").hidden = false;
      throw new Error("The service does not answer.");
    });
    $("#offline").hidden = true;
    if (reply.ok) return reply;
    if (reply.status !== 401) throw new Refusal(reply.status, await reply.json().catch(() => ({})));
    if (key === sessionStorage.getItem(KEY)) await (asking ??= askForKey(key !== null));
  }
}

export const get = async (path, signal) => (await request(path, { signal })).json();
export const post = async (path, body) => (await request(path, { method: "POST", body })).json();
export const jobPath = (id) => `v1/jobs/${encodeURIComponent(id)}`;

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

/** A job and its results so far, kept up to date until it ends. EventSource would not do: it cannot send a key. */
export class Watch {
  job = null;
  results = [];
  #stop = new AbortController();

  constructor(id, onChange, onGone) {
    this.id = id;
    this.#follow(onChange, onGone);
  }

  get ended() {
    return !["queued", "running"].includes(this.job.status);
  }

  close() {
    this.#stop.abort();
  }

  async #follow(onChange, onGone) {
    const { signal } = this.#stop;
    while (!signal.aborted) {
      try {
        this.job = await get(jobPath(this.id), signal);
        onChange();
        const headers = { Accept: "application/jsonl", "Last-Event-ID": this.results.at(-1)?.sequence ?? 0 };
        for await (const { event, data } of jsonLines(
          await request(`${jobPath(this.id)}/events`, { headers, signal }),
        )) {
          if (event === "end") this.job = data;
          else this.#add(data);
          onChange();
          if (event === "end") return;
        }
      } catch (error) {
        if (error.status === 404) return onGone(error);
      }
      await new Promise((resolve) => setTimeout(resolve, 1000));
    }
  }

  #add(result) {
    this.results.push(result);
    if (this.results.length > 600) this.results = this.results.filter((_, i) => i < 100 || i % 2 === 0);
    if (!this.ended && result.sequence > (this.job.result?.sequence ?? 0)) {
      this.job = { ...this.job, status: "running", result };
    }
  }
}

async function* jsonLines(reply) {
  const reader = reply.body.pipeThrough(new TextDecoderStream()).getReader();
  let rest = "";
  for (let part; !(part = await reader.read()).done;) {
    const lines = (rest + part.value).split("\n");
    rest = lines.pop();
    for (const line of lines) if (line) yield JSON.parse(line);
  }
}

export async function downloadCsv(id, name) {
  const href = URL.createObjectURL(await (await request(`${jobPath(id)}/${name}?format=csv`)).blob());
  html("a", { href, download: `${id}-${name}.csv` }).click();
  setTimeout(() => URL.revokeObjectURL(href), 60_000);
}

/** A shell command that runs the job. It names the key's variable, never the key. */
export function asCurl(body) {
  const quoted = (text) => `'${text.replaceAll("'", "'\\''")}'`;
  return [
    `curl ${quoted(new URL("v1/jobs", location).href)}`,
    ...(sessionStorage.getItem(KEY) ? ['-H "Authorization: Bearer $REWEIGH_API_KEY"'] : []),
    "-H 'Content-Type: application/json' -H 'Prefer: wait=60'",
    `--data-raw ${quoted(body.trim())}`,
  ].join(" \\\n  ");
}
