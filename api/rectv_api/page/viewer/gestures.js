// Drag to pan, or to draw with a tool; wheel, pinch or double-click to zoom.

const STILL_PIXELS = 4; // a press that moves less is a click

const apart = (a, b) => Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY);

/** `locate` gives the point of the plane under a pointer; `point` is told where the pointer is,
 * and `drawn` what has been drawn: `{tool, from, to}`. */
export function listenForGestures(canvas, view, { locate, point, drawn }) {
  const pressed = new Map();
  let first = null; // the press, while it is the only one
  const voxelAt = (event) => view.voxelAt(locate(event));

  function press(event) {
    if (event.button) return;
    canvas.setPointerCapture(event.pointerId);
    pressed.set(event.pointerId, event);
    first = pressed.size === 1 ? event : null;
    const [tool, from] = [view.tool, voxelAt(event)];
    view.set({
      draft: first && tool !== "move" && !event.shiftKey ? { tool, from, to: from } : null,
    });
    point(event);
  }

  function move(event) {
    const before = pressed.get(event.pointerId);
    if (before) {
      pressed.set(event.pointerId, event);
      const partner = [...pressed.values()].find((each) => each !== event);
      if (partner) pinch(before, event, partner);
      else if (view.draft) view.set({ draft: { ...view.draft, to: voxelAt(event) } });
      else pan(locate(before), locate(event));
    }
    point(event);
  }

  function release(event) {
    if (!pressed.delete(event.pointerId)) return;
    const { draft } = view;
    view.set({ draft: null });
    if (!first || event.type === "pointercancel") return;
    const clicked = apart(first, event) < STILL_PIXELS;
    if (draft) drawn(clicked ? { ...draft, to: draft.from } : draft);
    else if (clicked) view.set({ point: voxelAt(event) });
  }

  function pan(from, to) {
    view.set({ x: view.x + from.x - to.x, y: view.y + from.y - to.y });
  }

  function pinch(before, after, partner) {
    view.zoomBy(apart(after, partner) / (apart(before, partner) || 1), locate(partner));
  }

  function wheel(event) {
    event.preventDefault();
    const pixels = event.deltaY * (event.deltaMode ? 30 : 1);
    view.zoomBy(2 ** (-pixels / 400), locate(event));
  }

  function toggleZoom(event) {
    if (view.tool === "move") view.zoomBy(view.zoom > 1 ? 0 : 4, locate(event));
  }

  canvas.addEventListener("pointerdown", press);
  canvas.addEventListener("pointermove", move);
  canvas.addEventListener("pointerup", release);
  canvas.addEventListener("pointercancel", release);
  // A finger leaves as it lifts, and its reading should stay.
  canvas.addEventListener("pointerleave", (event) => event.pointerType === "touch" || point(null));
  canvas.addEventListener("wheel", wheel, { passive: false });
  canvas.addEventListener("dblclick", toggleZoom);
}
