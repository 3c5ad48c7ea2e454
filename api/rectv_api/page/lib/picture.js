// An image that follows a changing source, one request at a time.

import { request } from "./api.js";
import { h } from "./dom.js";
import { oneAtATime } from "./timing.js";

/** `show(path, options)` keeps the old image up until the new one has come. Asking again for what
 * is shown costs nothing; asking again for what failed tries again. */
export function picture(alt, signal, onerror = () => {}) {
  const element = h("img", { alt, hidden: true, draggable: "false" });
  let wanted = null;
  let shown = null;

  const load = oneAtATime(async () => {
    const [path, options] = wanted;
    const key = JSON.stringify(wanted);
    if (key === shown) return;
    element.setAttribute("aria-busy", "true");
    try {
      await display(
        element,
        await request(path, { seconds: 60, ...options, read: "blob", signal }),
      );
      shown = key;
    } catch (error) {
      if (!signal.aborted) onerror(error);
    }
    element.removeAttribute("aria-busy");
  });

  return {
    element,
    show(path, options) {
      wanted = [path, options];
      return load();
    },
  };
}

async function display(image, blob) {
  const url = URL.createObjectURL(blob);
  await new Promise((resolve) =>
    Object.assign(image, { onload: resolve, onerror: resolve, src: url }),
  );
  URL.revokeObjectURL(url);
  image.hidden = !image.naturalWidth;
}
