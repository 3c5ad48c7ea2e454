// The viewer's toolbar and sliders.

import { address, jobPath } from "../lib/api.js";
import { copy } from "../lib/dialogs.js";
import { h, region } from "../lib/dom.js";
import { dotted } from "../lib/format.js";
import { icon } from "../lib/icons.js";
import { link } from "../lib/place.js";
import { button, iconButton, menu, segmented, slider } from "../lib/widgets.js";
import { showKeys } from "./keys.js";
import { RATES } from "./view.js";

export function toolbar(job, view, canCompare) {
  const names = [..."zyx"].map((axis) => [axis, axis.toUpperCase()]);
  const axes = segmented("Axis to cut across", names, (axis) => view.turnTo(axis));
  const compare = button("Compare with FBP", () => view.toggleWipe(), { symbol: "compare" });
  const exporter = (symbol, text, title) =>
    h("a.button.bare", { download: true, title, "aria-label": title }, icon(symbol), text);
  const animation = exporter("film", "GIF", "Download this slice's animation as a GIF");
  const still = exporter("download", "TIFF", "Download this plane as a TIFF");
  const copyLink = () =>
    copy("Link", new URL(link({ job: job.id, ...view.fields() }), location).href);

  view.watch(() => {
    const { axis, index, frame, low, high } = view;
    axes.show(axis);
    compare.setAttribute("aria-pressed", view.wipe !== null);
    animation.href = address(jobPath(job.id, "animation"), { axis, index, low, high });
    still.href = address(jobPath(job.id, "slice"), { axis, index, frame, format: "tiff" });
  });
  return h(
    "div.toolbar",
    {},
    h("div.row", {}, axes.element, canCompare && compare),
    h(
      "div.row.tools",
      {},
      iconButton("minus", "Zoom out", () => view.zoomBy(Math.SQRT1_2)),
      iconButton("plus", "Zoom in", () => view.zoomBy(Math.SQRT2)),
      iconButton("fit", "Fit to the window", () => view.set({ zoom: 1 })),
      view.frames > 1 && animation,
      still,
      iconButton("link", "Copy a link to this view", copyLink),
      iconButton("keys", "Keyboard shortcuts", showKeys),
    ),
  );
}

export function timeControl(view) {
  const time = slider("Time", (frame) => view.set({ frame, playing: false }));
  const play = h("button.primary.play", { onclick: () => view.togglePlaying() });
  const showSymbol = region(play, icon);
  const rate = menu(
    RATES.map((each) => [each, `${each} fps`]),
    {
      "aria-label": "Speed",
      onchange: () => view.set({ rate: Number(rate.value) }),
    },
  );
  time.element.hidden = view.frames < 2;
  rate.value = view.rate;
  view.watch(() => {
    time.show(view.frame, view.frames, `frame ${view.frame} / ${view.frames - 1}`);
    showSymbol(view.playing ? "pause" : "play");
    play.setAttribute("aria-label", view.playing ? "Pause" : "Play");
  });
  time.element.classList.add("time");
  time.element.prepend(play);
  time.element.append(rate);
  return time.element;
}

export function sliceControl(view) {
  const slice = slider("Slice", (index) => view.set({ index }));
  view.watch(() => {
    const { axis, index, slices } = view;
    const row = axis === "z" && `row ${view.result.row[index]}`;
    slice.show(index, slices, dotted(`${axis} ${index} / ${slices - 1}`, row));
  });
  return slice.element;
}
