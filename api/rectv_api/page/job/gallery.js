// The slices of a sweep side by side. They magnify together, where the pointer is.

import { labelOf } from "../compose/glossary.js";
import { jobPath } from "../lib/api.js";
import { h, setText } from "../lib/dom.js";
import { figure } from "../lib/format.js";
import { picture } from "../lib/picture.js";
import { segmented, slider } from "../lib/widgets.js";

const MAGNIFICATIONS = [1, 2, 4, 8].map((factor) => [factor, `${factor}×`]);

/** `take` is given the index of the value that is clicked. */
export function gallery({ id, sweep, result }, take, signal) {
  const trouble = h("p.error");
  const time = slider("Time", showFrame);
  const magnifier = segmented("Magnification", MAGNIFICATIONS, magnify);
  const label = labelOf(sweep.parameter);
  const images = sweep.values.map(() =>
    picture("", signal, (error) => setText(trouble, error.message)),
  );
  const tiles = sweep.values.map((value, index) => {
    const text = figure(value, sweep.parameter === "center" ? 6 : 3);
    return h(
      "button.tile",
      {
        type: "button",
        "aria-label": `${label} ${text}`,
        "aria-pressed": "false",
        onclick: () => choose(index),
      },
      h("span.well", { onpointermove: aim }, images[index].element, h("span.spinner")),
      h("span", {}, sweep.values.length > 1 ? text : `${label} ${text}`),
    );
  });
  const grid = h("div.tiles", {}, tiles);

  function choose(index) {
    tiles.forEach((tile, i) => tile.setAttribute("aria-pressed", i === index));
    take(index);
  }

  function showFrame(frame) {
    setText(trouble, "");
    time.show(frame, result.shape[0], `${result.half_turn[frame].toFixed(2)} half-turns`);
    images.forEach((image, index) =>
      image.show(jobPath(id, "slice"), { query: { frame, axis: "z", index } }),
    );
  }

  function magnify(factor) {
    magnifier.show(factor);
    grid.style.setProperty("--magnification", factor);
  }

  function aim({ currentTarget, clientX, clientY }) {
    const { left, top } = currentTarget.getBoundingClientRect();
    grid.style.setProperty("--aim", `${clientX - left}px ${clientY - top}px`);
  }

  showFrame(result.shape[0] >> 1);
  magnify(1);
  time.element.hidden = result.shape[0] < 2;
  const advice = h("p.quiet", {}, `Row ${result.row[0]}. Click an image to take its value.`);
  return h(
    "div.stack",
    {},
    h("div.spread", {}, advice, magnifier.element),
    grid,
    time.element,
    trouble,
  );
}
