// When the sample changed. The user drags across it to choose the half-turns to reconstruct.

import { clamp, fill, h, setText, svg } from "../lib/dom.js";
import { spanInWords } from "../lib/format.js";
import { button, card } from "../lib/widgets.js";

const MAX_TICKS = 10;

export function motionCard(choose) {
  const bars = svg("svg", {
    preserveAspectRatio: "none",
    role: "img",
    "aria-label": "Motion in each half-turn",
  });
  const selection = h("div.selection");
  const ticks = h("div.ticks", { "aria-hidden": "true" });
  const verdict = h("p.quiet");
  const chosen = h("strong", { role: "status" });
  const advised = button("Only when it changes", () => choose(inspection.advised_half_turns));
  const everything = button("Whole scan", () => choose(undefined));
  const plot = h("div.timeline", { onpointerdown: press, onpointermove: drag }, bars, selection);
  const footer = h("div.spread", {}, chosen, h("div.row", {}, advised, everything));
  const element = card("Motion", verdict, h("div", {}, plot, ticks), footer);
  let inspection = null;
  let span;
  let anchor;
  element.hidden = true;

  function halfTurnAt({ clientX }) {
    const { left, width } = plot.getBoundingClientRect();
    const count = inspection.half_turns;
    return clamp(Math.floor((count * (clientX - left)) / width), 0, count - 1);
  }

  function press(event) {
    if (event.button) return;
    plot.setPointerCapture(event.pointerId);
    anchor = halfTurnAt(event);
    drag(event);
  }

  function drag(event) {
    if (!plot.hasPointerCapture(event.pointerId)) return;
    const here = halfTurnAt(event);
    const dragged = [Math.min(anchor, here), Math.max(anchor, here) + 1];
    if (String(dragged) !== String(span)) choose(dragged);
  }

  function select(given) {
    span = given;
    if (!inspection) return;
    const count = inspection.half_turns;
    const [start, stop] = (span?.every(Number.isInteger) ? span : [0, count]).map((end) =>
      clamp(end, 0, count),
    );
    selection.style.left = `${(100 * start) / count}%`;
    selection.style.right = `${100 - (100 * stop) / count}%`;
    setText(chosen, span ? `Half-turns ${spanInWords([start, stop])}` : `All ${count} half-turns`);
    everything.disabled = !span;
  }

  return {
    element,
    select,

    show(found) {
      inspection = found;
      element.hidden = found.half_turns < 2;
      advised.hidden = !found.advised_half_turns;
      bars.setAttribute("viewBox", `0 0 ${found.half_turns} 1`);
      fill(bars, barsOf(found));
      fill(ticks, ticksOf(found.half_turns));
      setText(verdict, `${inWords(found)} Drag to choose the half-turns to reconstruct.`);
      select(span);
    },
  };
}

function inWords({ motion, changing_span, changing_rows, rows_compared }) {
  if (!rows_compared && motion.every(({ change }) => change === null)) {
    return "The scan is too short to show motion.";
  }
  const amber = motion.filter(({ moving }) => moving).length;
  const pale = changing_span ? changing_span[1] - changing_span[0] - amber : 0;
  const rows = changing_rows.map(([start, stop]) => `${start} to ${stop - 1}`).join(", ");
  return [
    amber && `The sample moves in ${amber} of ${motion.length} half-turns, shown in amber.`,
    pale && "Half-turns in which the sample may change faintly are pale amber.",
    rows && `Changes show in rows ${rows}.`,
    !changing_span && `No ${rows_compared ? "change" : "motion"} shows above the noise.`,
    !rows_compared && "A faint change could be missed in this scan.",
  ]
    .filter(Boolean)
    .join(" ");
}

function barsOf({ motion, changing_span }) {
  const [start, stop] = changing_span ?? [0, 0];
  // Where nothing moves, what is left is noise, and should not be blown up to look like motion.
  const headroom = motion.some(({ moving }) => moving) ? 1.12 : 6;
  const top = headroom * motion.reduce((most, { change }) => Math.max(most, change), 1e-9);
  return motion.map(({ half_turn, change, moving }) => {
    const height = Math.max(0.06, change / top);
    const box = { x: half_turn + 0.06, width: 0.88, y: 1 - height, height };
    if (moving) return svg("rect.moving", box);
    return svg(start <= half_turn && half_turn < stop ? "rect.faint" : "rect", box);
  });
}

function ticksOf(count) {
  const power = 10 ** Math.max(0, Math.floor(Math.log10(count / MAX_TICKS)));
  const step = power * [1, 2, 5, 10].find((each) => count / (each * power) <= MAX_TICKS);
  return Array.from({ length: Math.floor(count / step) + 1 }, (_, i) => {
    const tick = h("span", {}, i * step);
    tick.style.left = `${(100 * i * step) / count}%`;
    return tick;
  });
}
