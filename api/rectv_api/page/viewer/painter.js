// A scene on a canvas: `{cut, ours, theirs, field}`. Each side is `{plane, reference}`.

import { colourer } from "./colours.js";
import { fieldPainter } from "./velocity.js";

const SHARP_FROM = 4; // screen pixels to a voxel, from which voxels show as squares

/** Where a plane lies on a canvas, in CSS pixels. `scale` is the size of a voxel. */
export function layout(canvas, plane, { zoom, x, y }) {
  const { clientWidth, clientHeight } = canvas;
  const scale = zoom * Math.min(clientWidth / plane.width, clientHeight / plane.height);
  const [width, height] = [plane.width * scale, plane.height * scale];
  return {
    scale,
    width,
    height,
    left: clientWidth / 2 - x * width,
    top: clientHeight / 2 - y * height,
  };
}

/** A function that draws a scene at `place`, with theirs to the right of the wipe. */
export function painter(canvas) {
  const context = canvas.getContext("2d");
  const [colourOurs, colourTheirs, paintField] = [colourer(), colourer(), fieldPainter(context)];
  return ({ cut, ours, theirs, field }, place, view) => {
    const { clientWidth, clientHeight } = canvas;
    const { scale, left, top, width, height } = place;
    // Setting the size also clears the canvas and its clip.
    canvas.width = Math.round(clientWidth * devicePixelRatio);
    canvas.height = Math.round(clientHeight * devicePixelRatio);
    context.scale(devicePixelRatio, devicePixelRatio);
    context.imageSmoothingEnabled = scale < SHARP_FROM;
    context.imageSmoothingQuality = scale < 1 ? "high" : "low";
    const shades = view.shades(Boolean(ours.reference));
    context.drawImage(colourOurs(ours.plane, ours.reference, shades), left, top, width, height);
    if (field && view.flow) paintField(field, cut.axis, place, view);
    if (!theirs) return;
    context.beginPath();
    context.rect(view.wipe * clientWidth, 0, clientWidth, clientHeight);
    context.clip();
    context.clearRect(0, 0, clientWidth, clientHeight);
    const { plane, reference, corner, step } = theirs;
    context.drawImage(
      colourTheirs(plane, reference, shades),
      left + scale * corner[0],
      top + scale * corner[1],
      scale * step * plane.width,
      scale * step * plane.height,
    );
  };
}
