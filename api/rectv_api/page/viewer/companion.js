// The FBP to compare with: an ordinary job with the same scan, frames, centre and corrections.

import { request } from "../lib/api.js";
import { discard, progressText, submit, succeeded } from "../lib/jobs.js";
import { sleep, taskSignals } from "../lib/timing.js";

const MAX_WHOLE_BYTES = 256e6; // of a larger result, only the slice in view is reconstructed
const MAX_TRIES = 20;
const Z_ONLY = "This result is large, so FBP is compared one z slice at a time.";

const NAME = "FBP to compare with";
const nameFor = (job) => `${NAME} ${job.id}`;

export const isCompanion = ({ name }) => name?.startsWith(NAME);

export async function discardCompanions(job) {
  const { jobs } = await request("jobs", { query: { q: nameFor(job) } });
  await Promise.all(jobs.filter(({ name }) => name === nameFor(job)).map(({ id }) => discard(id)));
}

/** The job for one slice, or for "all". Its key finds it again, from any tab and on any day. */
async function findOrSubmit(job, slice) {
  const plain = { method: "fbp", device: "auto", reference: null, reference_pose: null };
  const parameters = { ...job.result.parameters, ...plain };
  if (slice !== "all") {
    const [start, stop] = parameters.rows;
    const top = start + slice * parameters.binning;
    parameters.rows = [top, Math.min(top + parameters.binning, stop)];
  }
  const body = { scan: job.scan, name: nameFor(job), parameters, priority: "high" };
  let found;
  for (let tries = 0; tries < MAX_TRIES; tries++) {
    found = await submit(body, `compare-${job.id}-${slice}-${tries}`);
    if (found.status !== "failed" && found.status !== "dismissed") break;
  }
  return found;
}

export class Companion {
  /** What to tell the user while there is nothing to compare with: `{text, busy, failed}`. */
  message = null;
  /** The job for what is wanted, once that has succeeded. */
  job = null;
  #slice = null; // that is wanted: an index, "all", or null for none
  #previous = null; // the last job for a single slice
  #ours;
  #onchange;
  #nextTask;

  constructor(job, onchange, signal) {
    this.#ours = job;
    this.#onchange = onchange;
    this.#nextTask = taskSignals(signal);
  }

  /** Start on whatever `view` needs, if FBP is `wanted`. */
  follow(view, wanted) {
    const { bytes } = view.result;
    const needed = bytes <= MAX_WHOLE_BYTES ? "all" : view.axis === "z" ? view.index : null;
    const slice = wanted ? needed : null;
    if (slice !== this.#slice) this.#start(slice);
    if (slice === null) this.message = wanted ? { text: Z_ONLY } : null;
  }

  retry() {
    this.#start(this.#slice);
  }

  async #start(slice) {
    const task = this.#nextTask();
    this.#slice = slice;
    this.job = null;
    if (slice === null) return;
    this.message = { text: "Reconstructing with FBP…", busy: true };
    try {
      if (slice !== "all") await sleep(0.5, task); // until the slider has come to rest
      const found = await findOrSubmit(this.#ours, slice);
      if (slice !== "all") this.#replacePrevious(found.id);
      this.job = await succeeded(found, (job) => this.#tell(job), task);
      this.message = null;
    } catch (error) {
      if (task.aborted) return;
      this.message = { text: `There is no FBP to compare with. ${error.message}`, failed: true };
    }
    this.#onchange();
  }

  /** Going through the slices must not leave a job behind for each. */
  #replacePrevious(id) {
    if (this.#previous && this.#previous !== id) discard(this.#previous);
    this.#previous = id;
  }

  #tell(job) {
    this.message = {
      text: `Reconstructing with FBP… ${progressText(job) || "queued"}`,
      busy: true,
    };
    this.#onchange();
  }
}
