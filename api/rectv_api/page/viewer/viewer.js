// The viewer of a finished result. It fetches planes, never the volume.

import { h, region } from "../lib/dom.js";
import { may } from "../lib/rights.js";
import { note, place } from "../lib/place.js";
import { button } from "../lib/widgets.js";
import { Companion } from "./companion.js";
import { contrastControl } from "./contrast.js";
import { sliceControl, timeControl, toolbar } from "./controls.js";
import { listenForKeys } from "./keys.js";
import { Planes } from "./planes.js";
import { stage } from "./stage.js";
import { View } from "./view.js";

const FRAMES_AHEAD = 12;
const NOTE_SECONDS = 0.35; // Safari refuses more than 100 changes of address in 30 s

export function viewer(job, signal) {
  const view = new View(job.result, place());
  const canCompare = may("submit") && job.result.parameters.method !== "fbp";
  if (!canCompare) view.set({ wipe: null });
  const planes = new Planes(refresh, signal);
  const companion = new Companion(job, refresh, signal);
  const picture = stage(view, signal);
  const contrast = contrastControl(view);
  const status = h("div.stage-news", { role: "status" });
  const showNews = region(status, (news) => news && newsItem(news, retry));
  let upToDate = false;
  let scheduled = false;

  /** The cut that `changes` would bring into view, and its match in the FBP. */
  function cuts(changes = {}) {
    const cut = { job: job.id, axis: view.axis, index: view.index, frame: view.frame, ...changes };
    return [cut, companion.match(cut)].filter(Boolean);
  }

  function refresh() {
    if (!scheduled) requestAnimationFrame(draw);
    scheduled = true;
  }

  /** Only ever draws what is wanted now, so a late reply cannot replace a newer one. */
  function draw() {
    scheduled = false;
    if (signal.aborted) return;
    companion.follow(view);
    const needed = cuts();
    planes.want(needed, likelyMoves(view).flatMap(cuts).slice(0, Planes.room(view.planeBytes)));
    const found = needed.map((cut) => planes.get(cut));
    upToDate = found.every(Boolean);
    picture.show(upToDate ? { plane: found[0], other: found[1], cut: needed[0] } : null);
    if (upToDate) contrast.show(found[0]);
    showNews(upToDate ? companion.news : waitingNews(planes.error));
  }

  function retry() {
    companion.retry();
    planes.want([], []);
    planes.retry();
  }

  picture.element.append(status);
  view.watch(() => {
    upToDate = false;
    refresh();
  });
  play(view, () => upToDate, signal);
  keepInAddress(job, view, signal);
  listenForKeys(view, canCompare, signal);
  return h(
    "section.card.viewer",
    { "aria-label": "Viewer" },
    toolbar(job, view, canCompare),
    picture.element,
    h("div.sliders", {}, timeControl(view), sliceControl(view), contrast.element),
  );
}

/** Where the user is likely to go next, the likeliest first. */
function likelyMoves({ frame, frames, index, slices, playing }) {
  const later = (step) => ({ frame: (frame + step + frames) % frames });
  if (playing) return Array.from({ length: FRAMES_AHEAD }, (_, step) => later(step + 1));
  const beside = [index + 1, index - 1].filter((each) => each >= 0 && each < slices);
  return [later(1), later(-1), ...beside.map((each) => ({ index: each })), later(2), later(3)];
}

/** On a slow link, playing waits for each frame rather than skipping it. */
function play(view, isShown, signal) {
  let timer = null;
  function advance() {
    if (signal.aborted || !view.playing) {
      timer = null;
    } else if (isShown()) {
      timer = setTimeout(advance, 1000 / view.rate);
      view.set({ frame: (view.frame + 1) % view.frames });
    } else {
      timer = setTimeout(advance, 20);
    }
  }
  view.watch(() => {
    if (view.playing) timer ??= setTimeout(advance, 1000 / view.rate);
  });
}

function keepInAddress(job, view, signal) {
  const write = () => place().get("job") === job.id && note({ job: job.id, ...view.fields() });
  const timer = setInterval(write, 1000 * NOTE_SECONDS);
  signal.addEventListener("abort", () => clearInterval(timer));
}

function waitingNews(error) {
  if (!error) return { text: "Loading the plane…", busy: true };
  if (error.passing) return { text: "Waiting for the server…", busy: true };
  return { text: error.message, failed: true };
}

function newsItem({ text, busy, failed }, retry) {
  return h("p", {}, busy && h("span.spinner"), text, failed && button("Try again", retry));
}
