// The workers, and the queue that waits for them.

import { h } from "../lib/dom.js";
import { count, dotted } from "../lib/format.js";
import { deviceName } from "../lib/jobs.js";
import { notice } from "../lib/widgets.js";

const NO_WORKER = "No worker is running, so jobs will wait. Ask the operator to start one.";

export const workerWarning = (workers) => !workers.length && notice("warning", NO_WORKER);

export function workerSummary({ workers, queue }) {
  const waiting = queue.jobs ? `${count(queue.jobs, "job")} waiting` : "No job waiting";
  return [
    h(
      "ul.workers",
      { "aria-label": "Workers and queue" },
      tile("Queue", waiting, `${count(queue.parts, "part")} to be started`),
      workers.map(workerTile),
    ),
    workerWarning(workers),
  ];
}

function workerTile({ name, host, device, slots, busy }) {
  const lamps = Array.from({ length: slots }, (_, slot) => h(slot < busy ? "i.busy" : "i"));
  const state = [busy ? `${busy} of ${slots} busy` : "Idle", h("span.lamps", {}, lamps)];
  return tile(dotted(`${deviceName(device)} worker`, host), state, name);
}

function tile(title, state, detail) {
  const lines = [h("span.eyebrow.clipped", {}, title), h("strong.row", {}, state)];
  return h("li.card", {}, lines, h("span.hint.clipped", {}, detail));
}
