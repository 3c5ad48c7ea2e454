// What stands beside the picture: downloads, facts and parameters.

import { choiceInWords, labelOf } from "../compose/glossary.js";
import { address, jobPath } from "../lib/api.js";
import { copy } from "../lib/dialogs.js";
import { h } from "../lib/dom.js";
import { count, dotted, duration, figure, moment, size } from "../lib/format.js";
import { icon } from "../lib/icons.js";
import { deviceName } from "../lib/jobs.js";
import { presetSaver } from "../lib/presets.js";
import { may } from "../lib/rights.js";
import { button, card, facts } from "../lib/widgets.js";

const FORMATS = [
  ["hdf5", "HDF5", "NeXus, with all parameters"],
  ["tiff", "TIFF", "zipped, for ImageJ"],
  ["ome-zarr", "OME-Zarr", "zipped, for napari"],
];

export function downloads({ id, result }) {
  const links = FORMATS.map(([format, name, use]) => {
    const href = address(jobPath(id, "result"), { format });
    return h(
      "a",
      { href, download: true },
      icon("download"),
      h("strong", {}, name),
      h("span.hint", {}, use),
    );
  });
  return card(`Download (${size(result.bytes)})`, h("div.downloads", {}, links));
}

export function jobFacts(job) {
  const { id, owner, submitter, device, priority, attempt, created, callback, result } = job;
  const [frames, slices, height, width] = result?.shape ?? [];
  return [
    ["Result", result && `${count(frames, "frame")} of ${width} × ${height} × ${slices}`],
    ["Took", result && dotted(duration(result.seconds), deviceName(device))],
    ["Device", !result && deviceName(device)],
    ["Submitted", dotted(moment(created), owner)],
    ["By", submitter],
    ["Preset", job.preset],
    ["Output", result ? result.output : job.output],
    ["Priority", priority !== "normal" && priority],
    ["Attempt", attempt > 1 && attempt],
    ["Callback", callback && dotted(callback.status, callback.message)],
    ["Id", id],
  ];
}

export function metadataCard({ metadata }) {
  const asText = (value) => (typeof value === "string" ? value : JSON.stringify(value));
  const pairs = Object.entries(metadata).map(([name, value]) => [name, asText(value)]);
  return pairs.length > 0 && card("Metadata", h("div.metadata", {}, facts(pairs)));
}

export function presetCard(job) {
  const hint = "It keeps what was asked for, less this scan's own centre, rows and half-turns.";
  const saver = presetSaver(() => ({ job: job.id }), hint);
  return job.result && !job.sweep && may("submit") && h("div.card", {}, saver);
}

function inWords(name, value) {
  if (name === "memory_limit" && typeof value === "number") return size(value);
  if (typeof value === "number") return figure(value, name === "center" ? 6 : 4);
  if (name === "rows" || name === "half_turns") return value.join(" to ");
  const text = typeof value === "object" ? JSON.stringify(value) : choiceInWords(value);
  return text.length > 200 ? `${text.slice(0, 200)}…` : text;
}

export function parameterList({ parameters, result }) {
  const shown = result?.parameters ?? parameters;
  const given = Object.entries(shown).filter(([, value]) => value !== null && value.length !== 0);
  const list = facts(given.map(([name, value]) => [labelOf(name), inWords(name, value)]));
  const copier = button("Copy as JSON", () => copy("Parameters", JSON.stringify(shown, null, 2)), {
    symbol: "copy",
  });
  return h(
    "details.card",
    {},
    h("summary", {}, result ? "Parameters as used" : "Parameters as submitted"),
    h(
      "div.stack",
      {},
      given.length ? [list, copier] : h("p.quiet", {}, "None: all are chosen from the scan."),
    ),
  );
}
