// The values shown as black and as white, set over a histogram of the plane.

import { h, svg } from "../lib/dom.js";
import { figure } from "../lib/format.js";
import { iconButton } from "../lib/widgets.js";

const BINS = 96;
const STEPS = 400;
const MOST_SAMPLES = 40_000;

export function contrastControl(view) {
  const usual = view.usualContrast;
  const span = 2 * (usual.high - usual.low);
  const least = usual.low - span / 4;
  const outline = svg("path");
  let counted = null;

  function end(name, label) {
    const set = (value) => view.set(Number.isFinite(value) ? { [name]: value } : {});
    const handle = h("input", {
      type: "range",
      max: STEPS,
      "aria-label": label,
      oninput: () => set(Number((least + (span * handle.valueAsNumber) / STEPS).toPrecision(5))),
    });
    const box = h("input", {
      "aria-label": `${label} value`,
      onchange: () => set(Number.parseFloat(box.value)),
    });
    view.watch(() => {
      handle.value = (STEPS * (view[name] - least)) / span;
      handle.setAttribute("aria-valuetext", figure(view[name]));
      if (document.activeElement !== box) box.value = figure(view[name]);
    });
    box.addEventListener("blur", () => set(view[name]));
    return { handle, box };
  }

  const [black, white] = [end("low", "Black"), end("high", "White")];
  const frame = { viewBox: `0 0 ${BINS} 1`, preserveAspectRatio: "none", "aria-hidden": "true" };
  const reset = iconButton("again", "Reset contrast", () => view.set(usual));
  return {
    element: h(
      "div.slider.contrast",
      { role: "group", "aria-label": "Contrast" },
      h("span.label", {}, "Contrast"),
      h("div.window", {}, svg("svg", frame, outline), black.handle, white.handle),
      h("div.row", {}, black.box, white.box, reset),
    ),
    show(plane) {
      if (plane !== counted) outline.setAttribute("d", histogram(plane.values, least, span));
      counted = plane;
    },
  };
}

/** An SVG path. Heights are square roots, or the commonest material would hide the others. */
function histogram(values, least, span) {
  const counts = new Uint32Array(BINS);
  const stride = Math.ceil(values.length / MOST_SAMPLES) | 1;
  for (let i = 0; i < values.length; i += stride) {
    const bin = Math.floor((BINS * (values[i] - least)) / span);
    if (bin >= 0 && bin < BINS) counts[bin]++;
  }
  const most = Math.max(1, ...counts);
  const steps = Array.from(counts, (count) => `V${(1 - Math.sqrt(count / most)).toFixed(2)}h1`);
  return `M0 1${steps.join("")}V1z`;
}
