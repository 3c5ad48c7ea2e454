// Choosing a second scan, from the same files and uploads as the first, without leaving the form.

import { dialog } from "../lib/dialogs.js";
import { h } from "../lib/dom.js";
import { may } from "../lib/rights.js";
import { button } from "../lib/widgets.js";
import { uploadsCard } from "../upload/uploads.js";
import { filesCard } from "./files.js";

/** A text `input` for the name of a scan, with a button that fills it in. */
export function withChooser(input, label) {
  const title = `Choose the ${label.toLowerCase()}`;

  async function choose() {
    const open = new AbortController();
    const sources = h(
      "div.stack.chooser",
      {},
      filesCard(open.signal, take),
      may("upload") && uploadsCard(open.signal, take),
    );
    function take(scan) {
      sources.closest("dialog").close();
      input.write(scan);
      input.element.dispatchEvent(new Event("input", { bubbles: true }));
    }
    addEventListener("hashchange", () => open.abort(), { signal: open.signal });
    await dialog(title, sources);
    open.abort();
  }

  const chooser = button("Choose…", choose, { symbol: "folder" });
  chooser.ariaLabel = title;
  return { ...input, element: h("div.entry", {}, input.element, chooser) };
}
