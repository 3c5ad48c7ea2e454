// Line icons on a grid of 20.

import { svg } from "./dom.js";

const PATHS = {
  again: "M4 10a6 6 0 1 0 2-4.5M5.5 2.5V6H9",
  bad: "M10 3a7 7 0 1 0 0 14 7 7 0 0 0 0-14M10 6.5v4M10 13.4v.1",
  box: "M6 2.5V14h11.5M2.5 6H14v11.5",
  compare: "M10 2.5v15M7 5H3.5v10H7M13 5h3.5v10H13",
  copy: "M7.5 7.5h9v9h-9zM12.5 4.5v-1h-9v9h1",
  download: "M10 3v10M6 9l4 4 4-4M4 16.5h12",
  file: "M5 2.5h6.5L15 6v11.5H5zM11.5 2.5V6H15",
  film: "M3 4.5h14v11H3zM6.5 4.5v11M13.5 4.5v11M3 10h3.5M13.5 10H17",
  fit: "M3.5 7.5v-4h4M12.5 3.5h4v4M16.5 12.5v4h-4M7.5 16.5h-4v-4",
  folder: "M2.5 4.5h5l2 2h8v9h-15z",
  info: "M10 3a7 7 0 1 0 0 14 7 7 0 0 0 0-14M10 9.5v4M10 6.5v.1",
  keys: "M2.5 5h15v10h-15zM6 8.5h.1M10 8.5h.1M14 8.5h.1M7 12h6",
  leave: "M8 3.5H4v13h4M13 6.5l3.5 3.5-3.5 3.5M8 10h8.5",
  line: "M5 15L15 5M3 15.5a1.5 1.5 0 1 0 3 0 1.5 1.5 0 0 0-3 0M14 4.5a1.5 1.5 0 1 0 3 0 1.5 1.5 0 0 0-3 0",
  link: "M8 12l4-4M9 5.5l1-1a3.9 3.9 0 0 1 5.5 5.5l-1 1M11 14.5l-1 1A3.9 3.9 0 0 1 4.5 10l1-1",
  minus: "M4.5 10h11",
  move: "M10 3v14M3 10h14M8 5l2-2 2 2M8 15l2 2 2-2M5 8l-2 2 2 2M15 8l2 2-2 2",
  pause: "M6 4.5h2v11H6zM12 4.5h2v11h-2z",
  play: "M6.5 4l9.5 6-9.5 6z",
  plus: "M4.5 10h11M10 4.5v11",
  region: "M10 4a6 6 0 1 0 0 12 6 6 0 0 0 0-12M10 10v.1",
  stop: "M5.5 5.5h9v9h-9z",
  theme: "M10 3.5a6.5 6.5 0 1 0 6.5 7.5A5.3 5.3 0 0 1 10 3.5",
  three: "M3 4h14v12H3zM12 4v12M12 10h5",
  trash: "M3.5 5.5h13M8 5.5V3h4v2.5M5.5 5.5l.7 11.5h7.6l.7-11.5",
  up: "M10 16V4M5.5 8.5L10 4l4.5 4.5",
  upload: "M10 13V3M6 7l4-4 4 4M4 16.5h12",
  warning: "M10 3l7.5 13.5h-15zM10 8.5v3.2M10 14.1v.1",
};

export function icon(name) {
  const attributes = { viewBox: "0 0 20 20", "aria-hidden": "true" };
  return svg("svg.icon", attributes, svg("path", { d: PATHS[name] }));
}
