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
  const sections = [curvesSection, lineSection].map((section) => section(job, view, signal));
  const element = h("div.measures.stack", {}, advice, sections);
  let shown = view.line;
  view.watch(() => {
    const has = { region: view.regions.length > 0, line: Boolean(view.line) };
    setText(advice, has[view.tool] === false ? ADVICE[view.tool] : "");
    element.hidden = !(has.region || has.line || view.tool in has);
    if (view.line !== shown) element.scrollTop = view.line ? element.scrollHeight : 0;
    shown = view.line;
  });
  return element;
}
