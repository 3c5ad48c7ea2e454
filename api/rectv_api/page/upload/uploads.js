// Dropping a scan, and the scans that were dropped before.

import { scanLink, takeScan } from "../compose/draft.js";
import { request } from "../lib/api.js";
import { dialog } from "../lib/dialogs.js";
import { fill, h, setText } from "../lib/dom.js";
import { dotted, duration, size } from "../lib/format.js";
import { icon } from "../lib/icons.js";
import { retrying, taskSignals } from "../lib/timing.js";
import { button, card, iconButton, notice, toast } from "../lib/widgets.js";
import { asOneFile, chosenFiles, droppedFiles } from "./folders.js";
import { transfer, uploadPath } from "./transfer.js";

/** `onchoose(scan)` takes the upload that is chosen. Without it, a new job on it begins. */
export function uploadsCard(signal, onchoose = null) {
  const onchange = ({ target }) => {
    take(chosenFiles(target.files));
    target.value = "";
  };
  const zone = h(
    "label.drop",
    {},
    icon("upload"),
    h("strong", {}, "Drop a scan here, or choose files"),
    h("span.hint", {}, "HDF5, NeXus, .npy, TIFFs, a folder of them, or its zip"),
    h("input.unseen", { type: "file", multiple: true, onchange }),
  );
  const folder = h("input", {
    type: "file",
    webkitdirectory: true,
    hidden: true,
    onchange,
    "aria-label": "Folder",
  });
  const folderButton = button("Choose a folder", () => folder.click(), { symbol: "folder" });
  const current = h("div.stack");
  const earlier = h("div");
  const nextTask = taskSignals(signal);

  function take(entries) {
    const file = asOneFile(entries);
    if (file) send(file);
    else fill(current, notice("bad", "That holds no files. Choose the scan's own folder."));
  }

  async function send(file) {
    const task = nextTask();
    const meter = progressOf(file);
    const resume = (text) => button(text, () => send(file));
    const pause = button("Pause", () => {
      nextTask();
      meter.pause();
      pause.replaceWith(resume("Resume"));
    });
    fill(current, meter.element, pause);
    try {
      const { scan } = await transfer(file, meter.show, task);
      if (!task.aborted) takeScan(scan, onchoose);
    } catch (error) {
      if (task.aborted) return;
      const text =
        error.status === undefined ? "It cannot be read. Choose it again." : error.message;
      fill(current, notice("bad", `${file.name}: ${text}`), resume("Try again"));
    }
  }

  async function list() {
    try {
      const { uploads } = await retrying(() => request("uploads", { signal }), signal);
      const items = uploads.map((upload) => uploadItem(upload, list, onchoose));
      fill(
        earlier,
        items.length > 0 && h("ul.uploads", { "aria-label": "Earlier uploads" }, items),
      );
    } catch (error) {
      if (!signal.aborted) fill(earlier, notice("bad", error.message));
    }
  }

  // The whole window takes the drop: a near miss would otherwise leave the page for the file.
  function hover(event) {
    event.preventDefault();
    zone.classList.toggle("ready", event.type === "dragover");
    if (event.type === "drop")
      droppedFiles(event.dataTransfer).then(take, (error) => toast(error.message));
  }
  for (const type of ["dragover", "dragleave", "drop"]) addEventListener(type, hover, { signal });

  list();
  return card("From this computer", zone, folderButton, folder, current, earlier);
}

function progressOf(file) {
  const bar = h("progress", { max: file.size, value: 0, "aria-label": "Upload" });
  const text = h("span.hint", {}, "Starting…");
  const extent = () => `${size(bar.value)} of ${size(file.size)}`;
  let first = null;
  return {
    element: h("div.field", {}, h("strong.clipped", {}, file.name), bar, text),
    show(sent) {
      first ??= { sent, time: performance.now() };
      const seconds = (performance.now() - first.time) / 1000;
      const rate = seconds > 1 && (sent - first.sent) / seconds;
      const pace = rate > 0 && `${size(rate)}/s · ${duration((file.size - sent) / rate)} left`;
      bar.value = sent;
      setText(text, dotted(extent(), pace));
    },
    pause: () => setText(text, `Paused at ${extent()}`),
  };
}

function uploadItem({ id, name, bytes, offset, scan }, onremoved, onchoose) {
  async function remove() {
    const warning = h(
      "p",
      {},
      `“${name}” will be removed from the server. Results made from it stay.`,
    );
    if (!(await dialog("Delete this upload?", warning, "Delete"))) return;
    await request(uploadPath(id), { method: "DELETE" }).then(onremoved, (error) =>
      toast(error.message),
    );
  }
  const whole = offset === bytes;
  const title = whole
    ? h("a.clipped", scanLink(scan, onchoose), name)
    : h("span.clipped", {}, name);
  const state = whole ? size(bytes) : `${size(offset)} of ${size(bytes)}. Drop it again to resume.`;
  return h(
    "li",
    {},
    h("div.names", {}, title, h("span.hint", {}, state)),
    iconButton("trash", `Delete ${name}`, remove),
  );
}
