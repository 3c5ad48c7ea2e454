// NumPy's .npy format, as far as planes need it.

/** `{values, width, height}` of a file that holds one C-ordered float32 image, of any channels. */
export function parsePlane(buffer) {
  const bytes = new DataView(buffer);
  const wide = bytes.getUint8(6) > 1; // version 2 gave the header's length two more bytes
  const start = wide ? 12 + bytes.getUint32(8, true) : 10 + bytes.getUint16(8, true);
  const header = new TextDecoder("latin1").decode(new Uint8Array(buffer, 0, start));
  const shape = /'<f4'.*'fortran_order': False.*'shape': \((\d+), (\d+)/.exec(header);
  if (!shape) throw new Error("The server sent a plane in a form that this page cannot read.");
  const [height, width] = shape.slice(1).map(Number);
  return { values: new Float32Array(buffer, start), width, height };
}
