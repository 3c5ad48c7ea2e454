// Curves over a common axis, with a cursor.

import { fill, h, setText, svg } from "../lib/dom.js";
import { figure } from "../lib/format.js";

const [WIDTH, LEFT, RIGHT, TOP] = [332, 50, 324, 6];
const LABELS = 30; // the height under the plot, where its axis is named

const isKnown = (value) => Number.isFinite(value);

function extremes(values) {
  const known = values.filter(isKnown);
  const [low, high] = [Math.min, Math.max].map((pick) =>
    known.reduce((a, b) => pick(a, b), known[0] ?? 0),
  );
  const varies = high - low > 1e-12 * Math.abs(high); // a steady log still has rounding in it
  const room = varies ? 0 : Math.abs(high) / 10 || 1;
  return [low - room, high + room];
}

/** Round numbers from `low` to `high`: about `most` at most, but two, or there is no scale. */
function ticks([low, high], most) {
  const power = 10 ** Math.floor(Math.log10((high - low) / most));
  const step = power * [1, 2, 5, 10].find((each) => (high - low) / (each * power) <= most + 1e-9);
  const first = Math.ceil(low / step - 1e-9);
  const length = Math.floor(high / step + 1e-9) - first + 1;
  if (length > 1) return Array.from({ length }, (_, i) => (first + i) * step);
  const finer = ticks([low, high], 2 * most);
  return [finer[0], finer.at(-1)];
}

/** `pick` is given the index of the point that is pressed on. */
export function chart(height, pick = null) {
  const [title, reading] = [h("span.clipped"), h("span")];
  const cursor = svg("path.cursor");
  const plot = svg("svg.chart", { role: "img", onpointerdown: press, onpointermove: press });
  const bottom = TOP + height;
  let places = [];

  function press(event) {
    if (!pick || !event.buttons) return;
    const { left, width } = plot.getBoundingClientRect();
    const gaps = places.map((x) => Math.abs(x - (WIDTH * (event.clientX - left)) / width));
    pick(gaps.reduce((best, gap, i) => (gap < gaps[best] ? i : best), 0));
  }

  return {
    element: h("figure", {}, h("figcaption.hint", {}, title, reading), plot),

    /** Put a menu of what to plot in place of the title. */
    offer: (menu) => title.replaceWith(menu),

    /** Each of `series` is `{values, spread, style}`. `along` names the axis, if this chart does. */
    draw({ name, xs, series, along, include = [] }) {
      const sides = series.map(({ values, spread }) =>
        [-1, 1].map((sign) =>
          values.map((each, i) => (isKnown(each) ? each + sign * (spread?.[i] ?? 0) : null)),
        ),
      );
      const [across, up] = [extremes(xs), extremes([...sides.flat(2), ...include])];
      const x = (value) => LEFT + ((RIGHT - LEFT) * (value - across[0])) / (across[1] - across[0]);
      const y = (value) => bottom - (height * (value - up[0])) / (up[1] - up[0]);
      const points = (values) =>
        values.map((each, i) => isKnown(each) && `${places[i].toFixed(1)} ${y(each).toFixed(1)}`);
      // A gap lifts the pen, and `h0` leaves a dot where a point stands alone.
      const stroke = (point, i, all) => (point ? (all[i - 1] ? `L${point}` : `M${point}h0`) : "");
      const text = (x, y, anchor, words) => svg("text", { x, y, "text-anchor": anchor }, words);
      places = xs.map(x);
      setText(title, name);
      plot.setAttribute("aria-label", name);
      plot.setAttribute("viewBox", `0 0 ${WIDTH} ${bottom + (along ? LABELS : TOP)}`);
      fill(
        plot,
        ticks(up, Math.max(2, height / 24)).map((level) => [
          svg("path.rule", { d: `M${LEFT} ${y(level)}H${RIGHT}` }),
          text(LEFT - 6, y(level) + 4, "end", figure(level, 5)),
        ]),
        series.map(({ values, spread, style }, i) => {
          const band = spread && [...points(sides[i][0]), ...points(sides[i][1]).reverse()];
          return svg(
            `g.${style}`,
            {},
            band && svg("path.area", { d: `M${band.filter(Boolean).join("L")}z` }),
            svg("path.line", { d: points(values).map(stroke).join("") }),
          );
        }),
        along &&
          ticks(across, 6).map((each) => text(x(each), bottom + 14, "middle", figure(each, 6))),
        along && text((LEFT + RIGHT) / 2, bottom + 27, "middle", along),
        cursor,
      );
    },

    point(index, words = "") {
      if (places.length) cursor.setAttribute("d", `M${places[index]} ${TOP}V${bottom}`);
      setText(reading, words);
    },
  };
}
