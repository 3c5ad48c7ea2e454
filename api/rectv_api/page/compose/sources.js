// A new job, first step: where its scan comes from.

import { fill, h } from "../lib/dom.js";
import { may } from "../lib/rights.js";
import { card, setTitle } from "../lib/widgets.js";
import { demoButton } from "./demo.js";
import { filesCard } from "./files.js";
import { uploadsCard } from "../upload/uploads.js";

export function showSources(root, signal) {
  const about = "A simulated foam that flows while it is scanned.";
  const demo = card("No scan at hand?", h("p.quiet", {}, about), demoButton());
  const uploads = may("upload") && uploadsCard(signal);
  setTitle("New job");
  fill(
    root,
    h("div.heading", {}, h("h1", {}, "New job: choose a scan")),
    h("div.columns.sources", {}, filesCard(signal), h("div.stack", {}, uploads, demo)),
  );
}
