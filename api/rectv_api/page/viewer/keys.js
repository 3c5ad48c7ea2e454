// The viewer from the keyboard.

import { dialog } from "../lib/dialogs.js";
import { h } from "../lib/dom.js";
import { facts } from "../lib/widgets.js";

const HELP = [
  ["Space", "Play or pause"],
  ["← →", "Previous and next frame"],
  ["Home End", "First and last frame"],
  ["↑ ↓", "Previous and next slice"],
  ["Z Y X", "Cut across that axis"],
  ["3", "Three views"],
  ["M R L B", "Move, or draw a region, a line or a box"],
  ["D", "Difference from this frame"],
  ["+ − 0", "Zoom in, zoom out, fit"],
  ["Shift ← → ↑ ↓", "Pan"],
  ["C", "Compare"],
  ["[ ]", "Move the wipe"],
];
const ARROWS = { ArrowLeft: [-1, 0], ArrowRight: [1, 0], ArrowUp: [0, -1], ArrowDown: [0, 1] };

export function showKeys() {
  const caps = (keys) => keys.split(" ").map((key) => h("kbd", {}, key));
  const pointer = "Drag to pan, with Shift while drawing. Scroll, pinch or double-click to zoom.";
  dialog("Keyboard", [
    facts(HELP.map(([keys, does]) => [does, caps(keys)])),
    h("p.hint", {}, pointer),
  ]);
}

function actionFor({ key, shiftKey }, view, canCompare) {
  const goTo = (frame) => view.set({ frame: (frame + view.frames) % view.frames, playing: false });
  const wipeBy = (step) => view.wipe === null || view.set({ wipe: view.wipe + step });
  if (key in ARROWS) {
    const [right, down] = ARROWS[key];
    const step = 0.1 / view.zoom;
    if (shiftKey) return () => view.set({ x: view.x + right * step, y: view.y + down * step });
    return right ? () => goTo(view.frame + right) : () => view.set({ index: view.index + down });
  }
  return {
    " ": () => view.togglePlaying(),
    home: () => goTo(0),
    end: () => goTo(-1),
    z: () => view.turnTo("z"),
    y: () => view.turnTo("y"),
    x: () => view.turnTo("x"),
    3: () => view.set({ threeViews: !view.threeViews }),
    m: () => view.set({ tool: "move" }),
    escape: () => view.set({ tool: "move", draft: null }),
    r: () => view.set({ tool: "region" }),
    l: () => view.set({ tool: "line" }),
    b: () => view.set({ tool: "box" }),
    d: () => view.toggleDifference(),
    "+": () => view.zoomBy(Math.SQRT2),
    "=": () => view.zoomBy(Math.SQRT2),
    "-": () => view.zoomBy(Math.SQRT1_2),
    0: () => view.set({ zoom: 1 }),
    c: () => canCompare() && view.toggleWipe(),
    "[": () => wipeBy(-0.05),
    "]": () => wipeBy(0.05),
    "?": showKeys,
  }[key.toLowerCase()];
}

/** Whether the control that has the focus makes its own use of this key. */
function isTaken({ target, key }) {
  if (target.matches("[type=range]")) return key in ARROWS || key === "Home" || key === "End";
  if (target.closest("input, select, textarea, dialog")) return true;
  return key === " " && target.matches("button, summary");
}

export function listenForKeys(view, canCompare, signal) {
  function press(event) {
    if (event.ctrlKey || event.metaKey || event.altKey || event.defaultPrevented) return;
    const action = !isTaken(event) && actionFor(event, view, canCompare);
    if (!action) return;
    event.preventDefault();
    action();
  }
  document.addEventListener("keydown", press, { signal });
}
