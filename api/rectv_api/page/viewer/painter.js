// Values to greys on a canvas.

const SHARP_FROM = 4; // screen pixels to a voxel, from which voxels show as squares

/** A function that gives a plane as a canvas of greys, and redoes it only when it must. */
function greyscale() {
  const context = document.createElement("canvas").getContext("2d");
  let last = {};
  let image = null;
  return (plane, low, high) => {
    if (plane === last.plane && low === last.low && high === last.high) return context.canvas;
    const { values, width, height } = plane;
    if (image?.width !== width || image.height !== height) {
      Object.assign(context.canvas, { width, height });
      image = context.createImageData(width, height);
    }
    const pixels = new Uint32Array(image.data.buffer);
    const gain = 255 / (high - low);
    for (let i = 0; i < values.length; i++) {
      const grey = (Math.min(Math.max((values[i] - low) * gain, 0), 255) + 0.5) | 0;
      pixels[i] = 0xff000000 | (grey * 0x010101);
    }
    context.putImageData(image, 0, 0);
    last = { plane, low, high };
    return context.canvas;
  };
}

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

/** A function that draws a plane, and to the right of the wipe the `other`, if there is one. */
export function painter(canvas) {
  const context = canvas.getContext("2d");
  const [greys, otherGreys] = [greyscale(), greyscale()];
  return (plane, other, view) => {
    const { clientWidth, clientHeight } = canvas;
    const { scale, left, top, width, height } = layout(canvas, plane, view);
    // Setting the size also clears the canvas and its clip.
    canvas.width = Math.round(clientWidth * devicePixelRatio);
    canvas.height = Math.round(clientHeight * devicePixelRatio);
    context.scale(devicePixelRatio, devicePixelRatio);
    context.imageSmoothingEnabled = scale < SHARP_FROM;
    context.imageSmoothingQuality = scale < 1 ? "high" : "low";
    context.drawImage(greys(plane, view.low, view.high), left, top, width, height);
    if (!other) return;
    context.rect(view.wipe * clientWidth, 0, clientWidth, clientHeight);
    context.clip();
    context.drawImage(otherGreys(other, view.low, view.high), left, top, width, height);
  };
}
