// Dropping a file, and the files that were dropped before.

import { request } from "../lib/api.js";
import { dialog } from "../lib/dialogs.js";
import { fill, h, setText } from "../lib/dom.js";
import { dotted, duration, size } from "../lib/format.js";
import { icon } from "../lib/icons.js";
import { go, link } from "../lib/place.js";
import { persist, turns } from "../lib/timing.js";
import { button, card, iconButton, notice, toast } from "../lib/widgets.js";
import { transfer, uploadPath } from "./transfer.js";

export function uploadsCard(signal) {
  const chooser = h("input.unseen", { type: "file", onchange: () => take(chooser.files) });
  const zone = h(
    "label.drop",
    {},
    icon("upload"),
    h("strong", {}, "Drop a scan here, or choose a file"),
    h("span.hint", {}, "HDF5, NeXus, multi-page TIFF or .npy"),
    chooser,
  );
  const current = h("div.stack");
  const earlier = h("div");
  const nextTurn = turns(signal);

  function take([file, another]) {
    if (another)
      fill(current, notice("bad", "Drop one file at a time: a scan is a single file here."));
    else if (file) send(file);
    chooser.value = "";
  }

  async function send(file) {
    const turn = nextTurn();
    const meter = progressOf(file);
    const resume = (text) => button(text, () => send(file));
    const pause = button("Pause", () => {
      nextTurn();
      meter.pause();
      pause.replaceWith(resume("Resume"));
    });
    fill(current, meter.element, pause);
    try {
      const { scan } = await transfer(file, meter.show, turn);
      if (!turn.aborted) go({ new: true, scan });
    } catch (error) {
      if (turn.aborted) return;
      const text =
        error.status === undefined
          ? "It cannot be read. Choose a file, not a folder."
          : error.message;
      fill(current, notice("bad", `${file.name}: ${text}`), resume("Try again"));
    }
  }

  async function list() {
    try {
      const { uploads } = await persist(() => request("uploads", { signal }), signal);
      const items = uploads.map((upload) => uploadItem(upload, list));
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
    if (event.type === "drop") take(event.dataTransfer.files);
  }
  for (const type of ["dragover", "dragleave", "drop"]) addEventListener(type, hover, { signal });

  list();
  return card("From this computer", zone, current, earlier);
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

function uploadItem({ id, name, bytes, offset, scan }, onremoved) {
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
    ? h("a.clipped", { href: link({ new: true, scan }) }, name)
    : h("span.clipped", {}, name);
  const state = whole ? size(bytes) : `${size(offset)} of ${size(bytes)}. Drop it again to resume.`;
  return h(
    "li",
    {},
    h("div.names", {}, title, h("span.hint", {}, state)),
    iconButton("trash", `Delete ${name}`, remove),
  );
}
