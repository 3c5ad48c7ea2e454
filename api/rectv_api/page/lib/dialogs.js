// Questions and texts shown over the screen.

import { h } from "./dom.js";
import { button, toast } from "./widgets.js";

/** Resolves to whether the user chose `action`. Without one, there is only a button to close. */
export function dialog(title, content, action = null) {
  const close = (answer) => () => element.close(answer);
  const element = h(
    "dialog.card",
    { "aria-label": title },
    h(
      "div.stack",
      {},
      h("h2", {}, title),
      content,
      h(
        "div.row.end",
        {},
        button(action ? "Keep it" : "Close", close("")),
        action && button(action, close("yes"), { kind: "danger" }),
      ),
    ),
  );
  document.querySelector(".screen").append(element); // so that it leaves with the screen
  element.showModal();
  return new Promise((resolve) => {
    element.addEventListener("close", () => {
      element.remove();
      resolve(element.returnValue === "yes");
    });
  });
}

/** Put `text` on the clipboard. Over plain HTTP browsers have none, so show it selected instead. */
export async function copy(what, text) {
  try {
    await navigator.clipboard.writeText(text);
    toast(`${what} copied.`);
  } catch {
    const box = h("textarea.code", { readonly: true, rows: 8, "aria-label": what }, text);
    dialog(what, [h("p.quiet", {}, "Copy it from here."), box]);
    box.select();
  }
}
