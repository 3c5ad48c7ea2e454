// The evidence for a result: how well it fits its scan over time, and what is left of the scan.

import { jobPath } from "../lib/api.js";
import { h } from "../lib/dom.js";
import { picture } from "../lib/picture.js";
import { card } from "../lib/widgets.js";
import { chart } from "../measure/chart.js";

const PLOT_HEIGHT = 80;
const READING =
  "The result, projected again, less the scan. Even grain is noise. Lines down are faulty " +
  "pixels, lines across are unsteady projections, and curves are parts of the sample.";

export function fitCard({ id, result: { fit } }, signal) {
  if (!fit) return null;
  const { half_turn, misfit, prediction, summary } = fit;
  const plots = [
    plot("Misfit", half_turn, [[misfit, "series-0", "Residual"]]),
    prediction &&
      plot("Left-out projections", prediction.half_turn, [
        [prediction.error, "series-0", "Error of this result"],
        [prediction.fbp_error, "series-1", "Error of FBP"],
      ]),
  ];
  const evidence = h("div.evidence", {}, h("div.stack", {}, plots), residual(id, signal));
  return card("Fit to the scan", h("p", {}, summary), evidence);
}

/** Each of `curves` is [values, style, label], in units of the noise, which is drawn at 1. */
function plot(title, halfTurns, curves) {
  const all = [[halfTurns.map(() => 1), "log", "Noise"], ...curves];
  const series = all.map(([values, style]) => ({ values, style }));
  const { element, draw } = chart(PLOT_HEIGHT);
  const name = `${title}, in units of the noise`;
  draw({ name, xs: halfTurns, series, along: "half-turn", include: [0, 2] });
  const keys = all.map(([, style, label]) => h(`span.${style}`, {}, label));
  element.append(h("p.hint.legend", {}, keys.reverse()));
  return element;
}

function residual(id, signal) {
  const image = picture("Residual sinogram", signal, () => (figure.hidden = true));
  const figure = h(
    "figure",
    {},
    h("figcaption.hint", {}, "Residual sinogram of the middle row, with time running down"),
    h("div.well", {}, image.element),
    h("p.hint", {}, READING),
  );
  image.show(jobPath(id, "residual"));
  return figure;
}
