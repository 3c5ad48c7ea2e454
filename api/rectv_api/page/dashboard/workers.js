// The workers, and the queue that waits for them.

import { request } from "../lib/api.js";
import { h, region } from "../lib/dom.js";
import { count, dotted } from "../lib/format.js";
import { deviceName } from "../lib/jobs.js";
import { poll } from "../lib/timing.js";
import { notice } from "../lib/widgets.js";

const NO_WORKER =
  "No worker is running, so jobs wait. One may be starting; if not, tell the operator.";

function workerWarnings(workers) {
  if (!workers.length) return notice("warning", NO_WORKER);
  const troubled = workers.filter(({ problem }) => problem);
  return troubled.map(({ name, problem }) =>
    notice("warning", `${name} takes no jobs. ${problem}`),
  );
}

/** Keeps `element` saying why jobs would wait, for as long as there is a reason. */
export function warnOfWorkers(element, signal) {
  const show = region(element, workerWarnings);
  return poll(async () => {
    show((await request("workers", { signal })).workers);
    return 5;
  }, signal);
}

export function workerSummary({ workers, queue }) {
  const waiting = queue.jobs ? `${count(queue.jobs, "job")} waiting` : "No job waiting";
  return [
    h(
      "ul.workers",
      { "aria-label": "Workers and queue" },
      tile("Queue", waiting, `${count(queue.parts, "part")} to be started`),
      workers.map(workerTile),
    ),
    workerWarnings(workers),
  ];
}

function workerTile({ name, host, device, slots, busy, starting, problem }) {
  const lamps = Array.from({ length: slots }, (_, slot) => h(slot < busy ? "i.busy" : "i"));
  const load = busy ? `${busy} of ${slots} busy` : starting ? "Starting" : "Idle";
  const state = problem ? "Out of order" : [load, h("span.lamps", {}, lamps)];
  return tile(dotted(`${deviceName(device)} worker`, host), state, name);
}

function tile(title, state, detail) {
  const lines = [h("span.eyebrow.clipped", {}, title), h("strong.row", {}, state)];
  return h("li.card", {}, lines, h("span.hint.clipped", {}, detail));
}
