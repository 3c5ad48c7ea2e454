// The picture, and what is written over it.

import { h, setText } from "../lib/dom.js";
import { dotted, figure, length } from "../lib/format.js";
import { listenForGestures } from "./gestures.js";
import { layout, painter } from "./painter.js";

const LONGEST_BAR = 120;
const PLANE_AXES = { z: ["x", "y"], y: ["x", "z"], x: ["y", "z"] }; // across, and down

export function stage(view, signal) {
  const canvas = h("canvas", { role: "img", "aria-label": "Loading" });
  const paint = painter(canvas);
  const caption = h("span.overlay.top.left");
  const magnification = h("span.overlay.top.right");
  const probe = h("output.overlay.bottom.right", {
    "aria-label": "Value under the cursor",
    "aria-live": "off",
  });
  const ruler = scaleBar(view.result.parameters);
  const wipe = wipeHandle(view);
  const element = h(
    "div.stage",
    {},
    canvas,
    wipe.element,
    caption,
    magnification,
    ruler.element,
    probe,
  );
  let shown = null; // {plane, other, cut}: until a wanted plane comes, the last one stays up
  let cursor = null;

  /** The point of the plane, as shares of its sides, under a pointer. */
  function locate({ clientX, clientY }) {
    if (!shown) return { x: 0.5, y: 0.5 };
    const box = canvas.getBoundingClientRect();
    const { left, top, width, height } = layout(canvas, shown.plane, view);
    return { x: (clientX - box.left - left) / width, y: (clientY - box.top - top) / height };
  }

  function point(at) {
    cursor = at;
    setText(probe, shown && cursor ? reading(shown, locate(cursor)) : "");
  }

  function draw() {
    if (!shown || !canvas.clientWidth) return;
    const { plane, cut } = shown;
    const other = view.wipe === null ? null : shown.other;
    const { scale } = layout(canvas, plane, view);
    const { turns, seconds } = view.time(cut.frame);
    paint(plane, other, view);
    canvas.setAttribute("aria-label", `Frame ${cut.frame}, ${cut.axis} ${cut.index}`);
    setText(caption, dotted(seconds && `${seconds} s`, `${turns} half-turns`));
    setText(magnification, `${Math.round(100 * scale)}%`);
    element.classList.toggle("zoomed", view.zoom > 1);
    ruler.show(scale);
    wipe.show(Boolean(other));
    point(cursor);
  }

  const resizing = new ResizeObserver(draw);
  resizing.observe(canvas);
  signal.addEventListener("abort", () => resizing.disconnect());
  listenForGestures(canvas, view, locate, point);

  return {
    element,
    /** Draw anew: with these planes, or if they have not come, with the last. */
    show(planes) {
      shown = planes ?? shown;
      draw();
    },
  };
}

function reading({ plane, other, cut }, { x, y }) {
  if (x < 0 || x >= 1 || y < 0 || y >= 1) return "";
  const [column, row] = [Math.floor(x * plane.width), Math.floor(y * plane.height)];
  const value = ({ values }) => figure(values[row * plane.width + column], 4);
  const [across, down] = PLANE_AXES[cut.axis];
  return dotted(
    `${across} ${column}, ${down} ${row}`,
    value(plane),
    other && `FBP ${value(other)}`,
  );
}

/** A bar of 1, 2 or 5 times a power of ten. There is none where the pixel size is unknown. */
function scaleBar({ pixel_size_um, binning }) {
  if (!pixel_size_um) return { element: null, show() {} };
  const [text, bar] = [h("span"), h("i")];
  return {
    element: h("div.overlay.bottom.left.scale-bar", { hidden: true }, text, bar),
    show(scale) {
      const perScreenPixel = (pixel_size_um * binning) / scale;
      const most = LONGEST_BAR * perScreenPixel;
      const power = 10 ** Math.floor(Math.log10(most));
      const micrometres = power * ([5, 2].find((step) => step * power <= most) ?? 1);
      bar.style.width = `${micrometres / perScreenPixel}px`;
      setText(text, length(micrometres));
      this.element.hidden = false;
    },
  };
}

function wipeHandle(view) {
  const element = h(
    "div.wipe",
    {
      role: "slider",
      tabindex: 0,
      hidden: true,
      "aria-label": "Wipe between TV and FBP",
      onpointerdown: ({ pointerId }) => element.setPointerCapture(pointerId),
      onpointermove({ pointerId, clientX }) {
        if (!element.hasPointerCapture(pointerId)) return;
        const { left, width } = element.parentElement.getBoundingClientRect();
        view.set({ wipe: (clientX - left) / width });
      },
      onkeydown(event) {
        const step = { ArrowLeft: -0.02, ArrowRight: 0.02 }[event.key];
        if (!step) return;
        event.preventDefault();
        view.set({ wipe: view.wipe + step });
      },
    },
    h("span.overlay.before", {}, "TV"),
    h("span.overlay.after", {}, "FBP"),
  );
  return {
    element,
    show(visible) {
      element.hidden = !visible;
      element.style.left = `${100 * view.wipe}%`;
      element.setAttribute("aria-valuenow", Math.round(100 * view.wipe));
    },
  };
}
