// The measurements, beside the picture.

import { h, setText } from "../lib/dom.js";
import { curvesSection } from "./curves.js";
import { lineSection } from "./line.js";

const ADVICE = {
  region: "Click the picture for the curve of a small ball there, or drag from a middle outwards.",
  line: "Drag a line across the picture, for its profile and the space-time cut along it.",
};

export function measurePanel(job, view, signal) {
  const advice = h("p.quiet");
  const [curves, line] = [curvesSection, lineSection].map((section) => section(job, view, signal));
  const element = h("div.measures.stack", {}, advice, curves, line);
  let [known, newest] = [{ ...view }, curves];

  // What was drawn last comes into sight. The line's section only grows once it is measured.
  const reveal = () => (element.scrollTop = newest === line ? element.scrollHeight : 0);
  const growing = new ResizeObserver(reveal);
  growing.observe(line);
  signal.addEventListener("abort", () => growing.disconnect());
  view.watch(() => {
    const has = { region: view.regions.length > 0, line: Boolean(view.line) };
    setText(advice, has[view.tool] === false ? ADVICE[view.tool] : "");
    element.hidden = !(has.region || has.line || view.tool in has);
    if (view.line !== known.line || view.regions.length > known.regions.length) {
      newest = view.line && view.line !== known.line ? line : curves;
      reveal();
    }
    known = { ...view };
  });
  return element;
}
