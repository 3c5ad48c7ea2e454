// One job: its preview while it runs, and then its result.

import { labelOf } from "../compose/glossary.js";
import { jobPath, request } from "../lib/api.js";
import { fill, h, refiller, setText } from "../lib/dom.js";
import { dotted } from "../lib/format.js";
import { badge, isLive, titleOf } from "../lib/jobs.js";
import { go, addressFields } from "../lib/place.js";
import { may } from "../lib/rights.js";
import { poll, taskSignals } from "../lib/timing.js";
import { card, empty, facts, notice, setTitle } from "../lib/widgets.js";
import { viewer } from "../viewer/viewer.js";
import { actions, againLink } from "./actions.js";
import { convergenceCard } from "./convergence.js";
import { downloads, jobFacts, metadataCard, parameterList, presetCard } from "./details.js";
import { fitCard } from "./fit.js";
import { gallery } from "./gallery.js";
import { linksCard } from "./links.js";
import { livePanel } from "./live.js";

export async function showJob(root, signal) {
  const id = addressFields().get("job");
  const present = taskSignals(signal); // ends early if the job turns out to be gone
  let show = null;
  try {
    await poll(async () => {
      const job = await request(jobPath(id), { signal });
      show ??= layOut(root, present());
      show(job);
      return isLive(job) ? 0.5 : 10;
    }, signal);
  } catch (error) {
    if (error.status !== 404) throw error;
    present();
    const home = h("a.button.primary", { href: "#" }, "All jobs");
    setTitle("No such job");
    fill(
      root,
      empty("There is no such job", "It was deleted, or has expired, or is another user's.", home),
    );
  }
}

/** Fills `root`, and gives the function that keeps it up to date. */
function layOut(root, signal) {
  const [title, origin, status] = [h("h1.clipped"), h("p.hint.clipped"), h("span")];
  const [buttons, warnings, main] = [h("div.row"), h("div.stack"), h("div.stack")];
  const [files, about, parameters] = [h("div.stack"), h("div"), h("div.stack")];
  const convergence = convergenceCard(signal);
  const showStatus = refiller(status, badge);
  const showWarnings = refiller(warnings, (texts) => texts.map((text) => notice("warning", text)));
  const showAbout = refiller(about, (pairs) => card("Details", facts(pairs)));
  const nextTask = taskSignals(signal);
  let phase = null;
  let live = null;

  fill(
    root,
    h("div.heading", {}, h("div.names", {}, h("div.titled", {}, title, status), origin), buttons),
    warnings,
    h("div.columns", {}, main, h("aside.stack", {}, files, about, convergence.element, parameters)),
  );

  function enterPhase(job) {
    const task = nextTask();
    live = isLive(job) ? livePanel(task) : null;
    fill(main, live?.element ?? outcome(job, task));
    fill(buttons, actions(job));
    fill(files, job.result && [downloads(job), may("share") && linksCard(job, task)]);
    fill(parameters, metadataCard(job), parameterList(job), presetCard(job));
  }

  return (job) => {
    const now = isLive(job) ? "live" : job.status;
    if (now !== phase) enterPhase(job);
    phase = now;
    setTitle(dotted(job.status === "running" && `${Math.floor(job.progress)}%`, titleOf(job)));
    setText(title, titleOf(job));
    setText(origin, job.scan === titleOf(job) ? "" : job.scan);
    showStatus(job.status);
    showWarnings(job.warnings);
    showAbout(jobFacts(job));
    live?.show(job);
    convergence.follow(job);
  };
}

function outcome(job, signal) {
  if (job.status === "failed") {
    return h(
      "div.card.ended.bad",
      {},
      empty("This job failed", job.message, againLink(job, "primary")),
    );
  }
  if (job.status === "dismissed") {
    const advice = "It has no result. The scan is untouched, so it can be run again.";
    return h(
      "div.card.ended",
      {},
      empty("This job was cancelled", advice, againLink(job, "primary")),
    );
  }
  if (!job.sweep) return [viewer(job, signal), fitCard(job, signal)];
  const take = (index) => go({ new: true, from: job.id, take: index });
  return card(`Sweep: ${labelOf(job.sweep.parameter)}`, gallery(job, take, signal));
}
