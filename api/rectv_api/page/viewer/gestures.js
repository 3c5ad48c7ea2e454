// Drag to pan; wheel, pinch or double-click to zoom.

const apart = (a, b) => Math.hypot(a.clientX - b.clientX, a.clientY - b.clientY);

/** `locate` gives the point of the plane under a pointer; `point` is told where the pointer is. */
export function listenForGestures(canvas, view, locate, point) {
  const pressed = new Map();
  const release = ({ pointerId }) => pressed.delete(pointerId);

  function press(event) {
    if (event.button) return;
    canvas.setPointerCapture(event.pointerId);
    pressed.set(event.pointerId, event);
    point(event);
  }

  function move(event) {
    const before = pressed.get(event.pointerId);
    if (before) {
      pressed.set(event.pointerId, event);
      const partner = [...pressed.values()].find((each) => each !== event);
      if (partner) pinch(before, event, partner);
      else pan(locate(before), locate(event));
    }
    point(event);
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

  canvas.addEventListener("pointerdown", press);
  canvas.addEventListener("pointermove", move);
  canvas.addEventListener("pointerup", release);
  canvas.addEventListener("pointercancel", release);
  // A finger leaves as it lifts, and its reading should stay.
  canvas.addEventListener("pointerleave", (event) => event.pointerType === "touch" || point(null));
  canvas.addEventListener("wheel", wheel, { passive: false });
  canvas.addEventListener("dblclick", (event) => view.zoomBy(view.zoom > 1 ? 0 : 4, locate(event)));
}
