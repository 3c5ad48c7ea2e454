// Several files as one tar, which is sent and resumed like any other file. None is read to make it.

const BLOCK = 512;
const encoder = new TextEncoder();

const padding = (size) => new Uint8Array(-size & (BLOCK - 1));

function header(kind, size) {
  const block = new Uint8Array(BLOCK);
  const put = (offset, text) => block.set(encoder.encode(text), offset);
  const octal = (value, digits) => value.toString(8).padStart(digits, "0");
  put(0, "file");
  put(100, "0000644");
  put(124, octal(size, 11));
  put(148, " ".repeat(8)); // the checksum counts itself as spaces
  put(156, kind);
  put(257, "ustar\x0000");
  put(
    148,
    `${octal(
      block.reduce((sum, byte) => sum + byte, 0),
      6,
    )}\0`,
  );
  return block;
}

/** A line of an extended header, which begins with its own length. */
function record(name, value) {
  const rest = ` ${name}=${value}\n`;
  const bytes = encoder.encode(rest).length;
  return `${bytes + String(bytes + String(bytes).length).length}${rest}`;
}

/** The extended header has room for any name and size, which the plain one has not. */
function member([path, file]) {
  const traits = encoder.encode(record("path", path) + record("size", file.size));
  const head = [header("x", traits.length), traits, padding(traits.length), header("0", 0)];
  return [...head, file, padding(file.size % BLOCK)];
}

/** The one file to upload for these [path, File], or nothing if there are none. */
export function asOneFile(entries) {
  const shown = entries.filter(([path]) => !/(^|\/)\./.test(path));
  if (entries.length < 2 && !entries[0]?.[0].includes("/")) return entries[0]?.[1];
  if (!shown.length) return undefined;
  shown.sort(([a], [b]) => (a < b ? -1 : 1));
  const [[first]] = shown;
  const name = first.includes("/") ? first.split("/")[0] : first.replace(/[\W_]*\d*\.\w+$/, "");
  const lastModified = shown.reduce((latest, [, file]) => Math.max(latest, file.lastModified), 0);
  const parts = [...shown.flatMap(member), new Uint8Array(2 * BLOCK)];
  return new File(parts, `${name || "scan"}.tar`, { lastModified });
}

export const chosenFiles = (files) =>
  Array.from(files, (file) => [file.webkitRelativePath || file.name, file]);

/** Must be called during the drop, as its items do not outlast it. */
export async function droppedFiles({ items, files }) {
  const entries = Array.from(items, (item) => item.webkitGetAsEntry()).filter(Boolean);
  return entries.length ? (await Promise.all(entries.map(filesIn))).flat() : chosenFiles(files);
}

async function filesIn(entry) {
  if (entry.isFile) return [[entry.fullPath.slice(1), await new Promise(entry.file.bind(entry))]];
  const [reader, inside] = [entry.createReader(), []];
  for (let some; (some = await new Promise(reader.readEntries.bind(reader))).length;)
    inside.push(...some);
  return (await Promise.all(inside.map(filesIn))).flat();
}
