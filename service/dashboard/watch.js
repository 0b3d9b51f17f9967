// Jobs and sweeps kept up to date, also after their end: somebody else may extend or delete them.
import { get, jobPath, pause, request, sweepPath } from "./api.js";
import { hasEnded } from "./format.js";

const BUSY_MS = 1000,
  IDLE_MS = 3000,
  MOST_RESULTS = 600;

/** Polls a path for its `state`. The spec, which may be large, is fetched only at first and when it may be new. */
class Watch {
  state = null;
  #stop = new AbortController();
  #asked = 0;

  constructor(id, path, onChange, onGone) {
    Object.assign(this, { id, path, onChange, onGone, signal: this.#stop.signal });
    queueMicrotask(() => this.#follow());
  }

  get ended() {
    return hasEnded(this.state);
  }

  close() {
    this.#stop.abort();
  }

  async refresh() {
    const turn = ++this.#asked;
    let fresh = await get(this.path + (this.state ? "?spec=false" : ""), this.signal);
    const isExtended = this.state && this.ended && fresh.finished_at !== this.state.finished_at;
    if (isExtended) fresh = await get(this.path, this.signal);
    if (turn === this.#asked) this.accept({ spec: this.state?.spec, ...fresh });
  }

  accept(state) {
    this.#asked++; // Replies that are still on their way are older than this.
    this.state = state;
    if (!this.signal.aborted) this.onChange();
  }

  async #follow() {
    while (!this.signal.aborted) {
      try {
        if (!this.state || !document.hidden) await this.refresh();
      } catch (error) {
        if (error.status === 404 && !this.signal.aborted) return this.onGone(error);
      }
      await pause(this.state && this.ended ? IDLE_MS : BUSY_MS);
    }
  }
}

export class SweepWatch extends Watch {
  constructor(id, onChange, onGone) {
    super(id, sweepPath(id), onChange, onGone);
  }
}

/** Also streams the job's results. EventSource would not do: it cannot send a key. */
export class JobWatch extends Watch {
  results = [];
  #streaming = false;
  #streamedTo = null; // The end of the job at which the stream last closed.

  constructor(id, onChange, onGone) {
    super(id, jobPath(id), onChange, onGone);
  }

  get job() {
    return this.state;
  }

  accept(job) {
    const latest = this.results.at(-1);
    const isBehind = !hasEnded(job) && latest?.sequence > (job.result?.sequence ?? 0);
    super.accept(isBehind ? { ...job, status: "running", result: latest } : job);
    if (!this.#streaming && !(this.ended && job.finished_at === this.#streamedTo)) this.#stream();
  }

  async #stream() {
    this.#streaming = true;
    try {
      const headers = { Accept: "application/jsonl", "Last-Event-ID": this.results.at(-1)?.sequence ?? 0 };
      const reply = await request(`${this.path}/events?spec=false`, { headers, signal: this.signal });
      for await (const { event, data } of jsonLines(reply)) {
        if (event === "estimate") this.#add(data);
        if (event !== "end") continue;
        this.#streamedTo = data.finished_at;
        if (!this.ended) this.accept({ spec: this.job.spec, ...data });
      }
    } catch {
      // The next poll opens it again.
    }
    this.#streaming = false;
  }

  #add(result) {
    this.results.push(result);
    if (this.results.length > MOST_RESULTS) this.results = this.results.filter((_, i) => i < 100 || i % 2 === 0);
    if (!this.ended && result.sequence > (this.job.result?.sequence ?? 0)) {
      this.state = { ...this.job, status: "running", result };
    }
    if (!this.signal.aborted) this.onChange();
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
