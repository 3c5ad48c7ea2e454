// What the viewer shows of a result. All of it fits in a link.

import { clamp } from "../lib/dom.js";

export const RATES = [1, 2, 4, 8, 16, 30];
const MOST_ZOOM = 64;
const CUT_DIMENSION = { z: 1, y: 2, x: 3 };
const NUMBERS = ["index", "frame", "low", "high", "zoom", "x", "y", "wipe", "rate"];

export class View {
  axis = "z";
  index = 0;
  frame = 0;
  playing = false;
  rate = 8; // frames a second
  low = 0; // the values shown as black and as white
  high = 1;
  zoom = 1; // 1 fits the plane
  x = 0.5; // the point of the plane that is in the middle, as shares of its sides
  y = 0.5;
  wipe = null; // where FBP begins, as a share of the width; null when not comparing
  #listeners = [];
  #lastIndex = {};

  /** The view of `result` that the fields of an address ask for. Nonsense in them is ignored. */
  constructor(result, asked) {
    this.result = result;
    this.frames = result.shape[0];
    const [low, high] = result.display_range;
    this.usualContrast = { low, high: high > low ? high : low + (Math.abs(low) || 1) };
    if (Object.hasOwn(CUT_DIMENSION, asked.get("axis"))) this.axis = asked.get("axis");
    const numbers = NUMBERS.map((name) => [name, Number.parseFloat(asked.get(name))]);
    const given = Object.fromEntries(numbers.filter(([, value]) => Number.isFinite(value)));
    const calm = matchMedia("(prefers-reduced-motion: reduce)").matches;
    this.set({
      ...this.usualContrast,
      index: this.slices >> 1,
      playing: !calm && !("frame" in given),
    });
    this.set(given);
  }

  get slices() {
    return this.result.shape[CUT_DIMENSION[this.axis]];
  }

  get planeBytes() {
    const [, rows, height, width] = this.result.shape;
    return (4 * rows * height * width) / this.slices;
  }

  /** Call `listener` now, and after every change. */
  watch(listener) {
    this.#listeners.push(listener);
    listener();
  }

  set(changes) {
    const { low, high, rate } = this;
    Object.assign(this, changes);
    if (!(this.low < this.high)) Object.assign(this, { low, high });
    if (!RATES.includes(this.rate)) this.rate = rate;
    this.index = clamp(Math.round(this.index), 0, this.slices - 1);
    this.frame = clamp(Math.round(this.frame), 0, this.frames - 1);
    this.playing &&= this.frames > 1;
    this.zoom = clamp(this.zoom, 1, MOST_ZOOM);
    const edge = 0.5 / this.zoom;
    this.x = clamp(this.x, edge, 1 - edge);
    this.y = clamp(this.y, edge, 1 - edge);
    if (this.wipe !== null) this.wipe = clamp(this.wipe, 0, 1);
    for (const listener of this.#listeners) listener();
  }

  /** Cut across another axis: where it was cut last, or else through the middle. */
  turnTo(axis) {
    this.#lastIndex[this.axis] = this.index;
    const index = this.#lastIndex[axis] ?? this.result.shape[CUT_DIMENSION[axis]] >> 1;
    this.set({ axis, index, zoom: 1 });
  }

  /** Zoom while the point (x, y) of the plane stays where it is on the screen. */
  zoomBy(factor, { x, y } = this) {
    const zoom = clamp(this.zoom * factor, 1, MOST_ZOOM);
    const kept = this.zoom / zoom;
    this.set({ zoom, x: x - (x - this.x) * kept, y: y - (y - this.y) * kept });
  }

  togglePlaying() {
    this.set({ playing: !this.playing });
  }

  toggleWipe() {
    this.set({ wipe: this.wipe === null ? 0.5 : null });
  }

  /** The fields of an address that restores this view. One with no frame plays. */
  fields() {
    const { axis, index, low, high, zoom, x, y, wipe, rate, usualContrast: usual } = this;
    const short = (value) => Number(value.toFixed(4));
    return {
      axis,
      index,
      ...(this.playing ? { rate } : { frame: this.frame }),
      ...((low !== usual.low || high !== usual.high) && { low, high }),
      ...(zoom > 1 && { zoom: short(zoom), x: short(x), y: short(y) }),
      ...(wipe !== null && { wipe: short(wipe) }),
    };
  }

  /** When a frame was, in half-turns and, where the scan says so, in seconds. */
  time(frame) {
    const turns = this.result.half_turn[frame];
    const seconds = this.result.parameters.half_turn_seconds;
    const decimals = seconds && clamp(2 - Math.floor(Math.log10(seconds)), 0, 9);
    return { turns: turns.toFixed(2), seconds: seconds && (turns * seconds).toFixed(decimals) };
  }
}
