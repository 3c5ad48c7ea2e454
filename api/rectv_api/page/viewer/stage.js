// The pictures: the large one with what is written over it, and the two that cross it.

import { choiceInWords } from "../compose/glossary.js";
import { fill, h, setText, svg } from "../lib/dom.js";
import { attenuation, dotted, figure } from "../lib/format.js";
import { iconButton } from "../lib/widgets.js";
import { marks } from "../measure/marks.js";
import { listenForGestures } from "./gestures.js";
import { legend, scaleBar, wipeHandle } from "./overlays.js";
import { layout, painter } from "./painter.js";
import { speedOf, unitsInWords, velocityAt } from "./velocity.js";
import { PLANE_AXES } from "./view.js";

const FITTED = { zoom: 1, x: 0.5, y: 0.5 };

/** A scene as `camera` sees it, under the marks. `ondraw` is given each scene and its place. */
function picture(view, camera, ondraw, signal) {
  const canvas = h("canvas", { role: "img", "aria-label": "Loading" });
  const drawing = svg("svg.marks", { "aria-hidden": "true" });
  const paint = painter(canvas);
  let shown = null; // until a wanted scene comes, the last one stays up

  function draw() {
    if (!shown || !canvas.clientWidth) return;
    const scene = view.wipe === null ? { ...shown, theirs: null } : shown;
    const [{ cut }, place] = [scene, layout(canvas, scene.ours.plane, camera)];
    paint(scene, place, view);
    fill(drawing, marks(view, cut, place));
    canvas.setAttribute("aria-label", `Frame ${cut.frame}, ${cut.axis} ${cut.index}`);
    ondraw(scene, place);
  }

  const resizing = new ResizeObserver(draw);
  resizing.observe(canvas);
  signal.addEventListener("abort", () => resizing.disconnect());
  return {
    canvas,
    drawing,
    /** The point of the plane, as shares of its sides, under a pointer. */
    locate({ clientX, clientY }) {
      if (!shown) return FITTED;
      const box = canvas.getBoundingClientRect();
      const { left, top, width, height } = layout(canvas, shown.ours.plane, camera);
      return { x: (clientX - box.left - left) / width, y: (clientY - box.top - top) / height };
    },
    /** Draw anew: this scene, or if it has not come, the last. */
    show(scene) {
      shown = scene ?? shown;
      draw();
    },
  };
}

/** `drawn` is given what the user draws with a tool. */
export function stage(view, drawn, signal) {
  const { canvas, drawing, locate, show } = picture(view, view, annotate, signal);
  const caption = h("span.overlay.top.left");
  const magnification = h("span.overlay.top.right");
  const probe = h("output.overlay.bottom.right", {
    "aria-label": "Value under the cursor",
    "aria-live": "off",
  });
  const [ruler, wipe, key] = [scaleBar(view.result.parameters), wipeHandle(view), legend(view)];
  const corner = h("div.corner", {}, key, ruler.element);
  const element = h("div.stage", {}, canvas, drawing, wipe.element, caption, magnification);
  let [scene, cursor] = [null, null];

  function point(at) {
    cursor = at;
    setText(probe, scene && cursor ? reading(scene, locate(cursor), view) : "");
  }

  function annotate(shown, { scale }) {
    const { cut, theirs } = (scene = shown);
    const { turns, seconds } = view.time(cut.frame);
    const otherTime = theirs?.turns.toFixed(2) !== turns && theirs?.turns.toFixed(2);
    setText(caption, dotted(seconds && `${seconds} s`, `${turns} half-turns`));
    setText(magnification, `${Math.round(100 * scale)}%`);
    element.classList.toggle("zoomed", view.zoom > 1);
    element.classList.toggle("drawing", view.tool !== "move");
    ruler.show(scale);
    wipe.show(choiceInWords(view.result.parameters.method), theirs?.name, otherTime);
    point(cursor);
  }

  element.append(corner, probe);
  listenForGestures(canvas, view, { locate, point, drawn });
  return {
    element,
    show,
    /** The first and the last voxel in sight, in the plane. */
    inSight() {
      const { left, top, right, bottom } = canvas.getBoundingClientRect();
      const corners = [
        { clientX: left, clientY: top },
        { clientX: right - 0.01, clientY: bottom - 0.01 },
      ];
      return corners.map((each) => view.voxelAt(locate(each)));
    },
  };
}

/** A small view across another axis. Pressing on it moves the point where the three cross. */
export function sideView(view, signal) {
  const caption = h("span.overlay.top.left");
  let axis = null;
  const annotate = ({ cut }) => setText(caption, `${(axis = cut.axis)} ${cut.index}`);
  const { canvas, drawing, locate, show } = picture(view, FITTED, annotate, signal);

  function aim(event) {
    if (event.type === "pointerdown") canvas.setPointerCapture(event.pointerId);
    if (axis && canvas.hasPointerCapture(event.pointerId))
      view.set({ point: view.voxelAt(locate(event), axis) });
  }

  canvas.addEventListener("pointerdown", aim);
  canvas.addEventListener("pointermove", aim);
  const enlarge = iconButton("fit", "Make this the large view", () => axis && view.turnTo(axis));
  return { element: h("div.stage.drawing", {}, canvas, drawing, caption, enlarge), show };
}

function reading({ cut, ours, theirs, field }, at, view) {
  const { width, height } = ours.plane;
  const [x, y] = [at.x * width, at.y * height];
  const value = valueAt(ours, x, y);
  if (value === null) return "";
  const [across, down] = PLANE_AXES[cut.axis];
  const { corner, step } = theirs ?? {};
  const other = theirs ? valueAt(theirs, (x - corner[0]) / step, (y - corner[1]) / step) : null;
  const velocity = field && view.flow && velocityAt(field, at, ours.plane, view.speedScale);
  return dotted(
    `${across} ${Math.floor(x)}, ${down} ${Math.floor(y)}`,
    attenuation(value, view.result.parameters),
    other !== null && `${theirs.name} ${figure(other, 4)}`,
    velocity && `${figure(speedOf(velocity))} ${unitsInWords(view.speedScale.units)}`,
  );
}

function valueAt({ plane: { values, width, height }, reference }, x, y) {
  if (x < 0 || x >= width || y < 0 || y >= height) return null;
  const i = Math.floor(y) * width + Math.floor(x);
  return values[i] - (reference?.values[i] ?? 0);
}
