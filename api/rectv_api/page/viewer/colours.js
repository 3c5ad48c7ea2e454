// Values to colours.

const STOPS = {
  grey: "000000 ffffff",
  inverted: "ffffff 000000",
  viridis: "440154 472d7b 3b528b 2c728e 21918c 28ae80 5ec962 addc30 fde725",
  inferno: "000004 1f0c48 550f6d 88226a ba3655 e35933 f98e09 f9cb35 fcffa4",
  difference: "b5e3ff 2f74dc 000000 dc4a2f ffdca8", // black where nothing has changed
};

export const COLOUR_MAPS = ["grey", "inverted", "viridis", "inferno"];

const stopsOf = (name) => STOPS[name].split(" ");

export const gradient = (name) => `linear-gradient(90deg, #${stopsOf(name).join(", #")})`;

/** 256 opaque pixels, as a canvas stores them. */
export function palette(name) {
  const stops = stopsOf(name).map((hex) => hex.match(/../g).map((byte) => parseInt(byte, 16)));
  const bytes = new Uint8ClampedArray(4 * 256).fill(255);
  for (let level = 0; level < 256; level++) {
    const place = (level / 255) * (stops.length - 1);
    const i = Math.min(Math.floor(place), stops.length - 2);
    const mixed = stops[i].map((from, c) => from + (place - i) * (stops[i + 1][c] - from));
    bytes.set(mixed, 4 * level);
  }
  return new Uint32Array(bytes.buffer);
}

/** A function that puts a plane, less any `reference`, on a canvas, and only when it must. */
export function colourer(canvas = document.createElement("canvas")) {
  const context = canvas.getContext("2d");
  let last = [];
  let image = null;
  return (plane, reference, { low, high, map }) => {
    const asked = [plane, reference, low, high, map];
    if (asked.every((each, i) => each === last[i])) return canvas;
    const { values, width, height } = plane;
    if (image?.width !== width || image.height !== height) {
      Object.assign(canvas, { width, height });
      image = context.createImageData(width, height);
    }
    const [pixels, colours] = [new Uint32Array(image.data.buffer), palette(map)];
    const [gain, before] = [255 / (high - low), reference?.values];
    for (let i = 0; i < values.length; i++) {
      const value = before ? values[i] - before[i] : values[i];
      pixels[i] = colours[(Math.min(Math.max((value - low) * gain, 0), 255) + 0.5) | 0];
    }
    context.putImageData(image, 0, 0);
    last = asked;
    return canvas;
  };
}
