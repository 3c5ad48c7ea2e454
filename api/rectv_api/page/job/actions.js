// Cancel, retry, run again, delete.

import { jobPath, request } from "../lib/api.js";
import { dialog } from "../lib/dialogs.js";
import { h } from "../lib/dom.js";
import { icon } from "../lib/icons.js";
import { canRetry, isLive, retry, titleOf } from "../lib/jobs.js";
import { go, link } from "../lib/place.js";
import { may } from "../lib/rights.js";
import { button, toast } from "../lib/widgets.js";
import { discardCompanions } from "../viewer/companion.js";

export function againLink(job, kind = "plain") {
  const href = link({ new: true, from: job.id });
  return may("submit") && h(`a.button.${kind}`, { href }, icon("again"), "Run again with changes");
}

export function actions(job) {
  if (!may("submit")) return [];
  const again = () =>
    retry(job).then(
      ({ id }) => go({ job: id }),
      (error) => toast(error.message),
    );
  /** A click handler that asks first. */
  const confirmed = (question, consequence, verb, act) => async () => {
    if (!(await dialog(question, h("p", {}, `“${titleOf(job)}” ${consequence}`), verb))) return;
    await act().catch((error) => toast(error.message));
  };
  const cancel = confirmed(
    "Cancel this job?",
    "will stop, and its work so far is lost.",
    "Cancel the job",
    () => request(jobPath(job.id, "cancel"), { method: "POST" }),
  );
  const lost =
    "will be removed, with its result and any FBP made to compare with it. The scan stays.";
  const remove = confirmed("Delete this job?", lost, "Delete the job", async () => {
    await request(jobPath(job.id), { method: "DELETE" });
    go({});
    await discardCompanions(job);
  });
  return [
    isLive(job) && button("Cancel", cancel, { symbol: "stop" }),
    canRetry(job) && button("Retry", again, { symbol: "play" }),
    againLink(job),
    may("delete") && button("Delete", remove, { symbol: "trash" }),
  ];
}
