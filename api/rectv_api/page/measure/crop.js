// Downloading just some frames and a box, in as many bits as are needed.

import { address, jobPath } from "../lib/api.js";
import { dialog } from "../lib/dialogs.js";
import { h, setAttribute, setText } from "../lib/dom.js";
import { count, size } from "../lib/format.js";
import { icon } from "../lib/icons.js";
import { labelled, menu } from "../lib/widgets.js";
import { PLANE_AXES } from "../viewer/view.js";

export const FORMATS = [
  ["hdf5", "HDF5", "NeXus, with all parameters"],
  ["tiff", "TIFF", "zipped, for Fiji"],
  ["ome-zarr", "OME-Zarr", "zipped, for napari"],
];
const BITS = [
  [32, "32, exact"],
  [16, "16, scaled"],
  [8, "8, scaled"],
];
const SIDES = { frames: "Frames", z: "Z", y: "Y", x: "X" };

/** How many of `most` indices "START:STOP" or "INDEX" names; 0 if it is neither, or overshoots. */
function lengthOf(text, most) {
  const [, first, colon, last] = /^\s*(\d*)\s*(:?)\s*(\d*)\s*$/.exec(text) ?? [];
  if (first === undefined || (last && !colon)) return 0;
  const stop = last ? Number(last) : first && !colon ? Number(first) + 1 : most;
  return stop <= most ? Math.max(0, stop - Number(first)) : 0;
}

/** Offers the rectangle between two voxels of the plane in view, through all slices and frames. */
export function offerCrop(job, view, corners) {
  const most = { frames: view.frames, ...view.extent };
  const boxes = Object.keys(SIDES).map((name) => {
    const ends = PLANE_AXES[view.axis].includes(name)
      ? corners.map((voxel) => voxel[name])
      : [0, most[name] - 1];
    return [name, h("input", { value: `${Math.min(...ends)}:${Math.max(...ends) + 1}` })];
  });
  const [format, bits] = [menu(FORMATS), menu(BITS)];
  const clip = h("input", { type: "checkbox" });
  const clipper = h("label.check", {}, clip, "Span the contrast shown, rather than all values");
  const summary = h("p", { role: "status" });
  const link = h("a.button.primary", { download: true }, icon("download"), "Download the crop");

  function update() {
    const lengths = boxes.map(([name, box]) => lengthOf(box.value, most[name]));
    const [bad] = boxes[lengths.indexOf(0)] ?? [];
    const [frames, z, y, x] = lengths;
    boxes.forEach(([, box], i) => setAttribute(box, "aria-invalid", !lengths[i] && "true"));
    clipper.hidden = bits.value === "32";
    link.hidden = Boolean(bad);
    summary.className = bad ? "error" : "";
    setText(
      summary,
      bad
        ? `${SIDES[bad]} must be START:STOP within 0:${most[bad]}.`
        : `${count(frames, "frame")} of ${x} × ${y} × ${z}: ${size((frames * z * y * x * bits.value) / 8)}`,
    );
    link.href = address(jobPath(job.id, "result"), {
      ...Object.fromEntries(boxes.map(([name, box]) => [name, box.value.trim()])),
      format: format.value,
      bits: bits.value,
      ...(clip.checked && !clipper.hidden && { low: view.low, high: view.high }),
    });
  }

  update();
  const sides = boxes.map(([name, box]) => labelled(SIDES[name], box));
  return dialog(
    "Download a crop",
    h(
      "div.stack.crop",
      { oninput: update },
      h("p.hint", {}, "Each is START:STOP, counted from 0. STOP is not included."),
      h("div.sides", {}, sides, labelled("Format", format), labelled("Bits", bits)),
      clipper,
      h("div.spread", {}, summary, link),
    ),
  );
}
