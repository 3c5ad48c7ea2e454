// Browsing the data on the server.

import { request } from "../lib/api.js";
import { fill, h } from "../lib/dom.js";
import { moment, size } from "../lib/format.js";
import { icon } from "../lib/icons.js";
import { replaceAddress, addressFields } from "../lib/place.js";
import { retrying, taskSignals } from "../lib/timing.js";
import { button, card, empty, iconButton, labelled, loading, notice } from "../lib/widgets.js";
import { scanLink, takeScan } from "./draft.js";

const MAX_SHOWN = 300;
const TRUNCATED = "This folder holds more than is listed. Type the scan's path if it is not here.";

/** `onchoose(path)` takes the scan that is chosen. Without it, a new job on that scan begins. */
export function filesCard(signal, onchoose = null) {
  const body = h("div.stack");
  const path = h("input", {
    required: true,
    spellcheck: "false",
    placeholder: "a file, or a folder of TIFFs",
  });
  const nextTask = taskSignals(signal);

  /** With no folder, the data roots; or if there is only one, what it holds. */
  async function open(folder) {
    const task = nextTask();
    const list = (path) =>
      retrying(() => request("files", { query: { path }, seconds: 60, signal: task }), task);
    fill(body, loading("Listing the files…"));
    try {
      let listing = await list(folder);
      const [only, another] = listing.entries;
      const lone = !folder && only?.kind === "folder" && !another;
      if (lone) listing = await list(only.path);
      if (!onchoose)
        replaceAddress({ new: true, folder, parameters: addressFields().get("parameters") });
      fill(body, listingOf(listing, lone ? null : open, open, onchoose));
    } catch (error) {
      if (!task.aborted)
        fill(
          body,
          notice(
            "bad",
            error.message,
            button("Start again", () => open(null)),
          ),
        );
    }
  }

  function onsubmit(event) {
    event.preventDefault();
    takeScan(path.value.trim(), onchoose);
  }

  open(onchoose ? null : addressFields().get("folder"));
  const typed = h(
    "form.entry",
    { onsubmit },
    labelled("Or type its path", path),
    h("button", {}, "Open"),
  );
  return card("On the server", body, typed);
}

function listingOf({ path, parent, entries, truncated }, leave, open, onchoose) {
  if (!path && !entries.length) {
    return empty(
      "No data folders",
      "Upload a scan, or ask the operator to start the server with --data-root.",
    );
  }
  const list = h("ul.files", { "aria-label": "Files" });
  const more = h("p.hint");
  const filter = h("input", {
    type: "search",
    placeholder: "Filter",
    "aria-label": "Filter the files",
    oninput: show,
  });

  function show() {
    const text = filter.value.toLowerCase();
    const matches = entries.filter(({ name }) => name.toLowerCase().includes(text));
    const nothing = h(
      "li.none",
      {},
      text ? "No name matches the filter." : "This folder is empty.",
    );
    fill(
      list,
      matches.length ? matches.slice(0, MAX_SHOWN).map((entry) => item(entry, open, onchoose)) : nothing,
    );
    const hidden = matches.length - MAX_SHOWN;
    fill(
      more,
      hidden > 0 && `${hidden} more: use the filter to find them. `,
      truncated && TRUNCATED,
    );
  }

  const up = iconButton("up", "Up one folder", () => leave(parent));
  const hasImages = entries.some(({ name }) => /\.(tiff?|fits?|fts|edf)$/i.test(name));
  const whole = h(
    hasImages ? "a.button.primary" : "a.button",
    scanLink(path, onchoose),
    "Use this folder",
  );
  up.disabled = !path || !leave;
  show();
  return [
    h(
      "div.location",
      {},
      up,
      h("span.clipped", { title: path }, path || "Data folders"),
      filter,
      path && whole,
    ),
    list,
    more,
  ];
}

function item({ name, path, kind, bytes, modified }, open, onchoose) {
  const columns = [
    icon(kind),
    h("span.clipped", {}, name),
    h("span.hint", {}, kind === "file" && size(bytes)),
    h("span.hint.date", {}, modified && moment(modified)),
  ];
  if (kind === "file") return h("li", {}, h("a", scanLink(path, onchoose), columns));
  return h("li", {}, h("button", { type: "button", onclick: () => open(path) }, columns));
}
