// The list of jobs, which keeps itself up to date.

import { demoButton } from "../compose/demo.js";
import { request } from "../lib/api.js";
import { fill, h, region, setText } from "../lib/dom.js";
import { icon } from "../lib/icons.js";
import { isLive } from "../lib/jobs.js";
import { note, place } from "../lib/place.js";
import { poll, rest, settled, turns } from "../lib/timing.js";
import { button, empty, loading, notice, segmented, setTitle } from "../lib/widgets.js";
import { jobTable } from "./table.js";
import { workerSummary } from "./workers.js";

const PAGE_SIZE = 20;
const FILTERS = {
  all: ["All", []],
  active: ["Active", ["accepted", "running"]],
  done: ["Done", ["successful"]],
  failed: ["Failed", ["failed"]],
  cancelled: ["Cancelled", ["dismissed"]],
};

export function showDashboard(root, signal) {
  const asked = place();
  let filter = Object.hasOwn(FILTERS, asked.get("show")) ? asked.get("show") : "all";
  let cursors = []; // of each page turned so far
  let nextCursor = null;

  const choices = Object.entries(FILTERS).map(([name, [text]]) => [name, text]);
  const filters = segmented("Status", choices, (name) => narrow(name));
  const search = h("input", {
    type: "search",
    value: asked.get("q"),
    maxlength: 200,
    placeholder: "Search names, scans and ids",
    "aria-label": "Search jobs",
    oninput: settled(() => narrow(filter), 0.25, signal),
  });
  const table = jobTable(signal);
  const workers = h("div.stack");
  const showWorkers = region(workers, workerSummary);
  const standIn = h("div", {}, loading("Loading jobs…"));
  const showStandIn = region(standIn, (state) => state && emptyState(state, clear));
  const trouble = h("div");
  const extent = h("span.quiet");
  const newer = button("Newer", () => turnTo(cursors.slice(0, -1)));
  const older = button("Older", () => turnTo([...cursors, nextCursor]));
  const pager = h("div.pager.row", { hidden: true }, extent, newer, older);
  const nextTurn = turns(signal);

  function narrow(name) {
    filter = name;
    filters.show(filter);
    note({ show: filter === "all" ? null : filter, q: search.value.trim() });
    turnTo([]);
  }

  function clear() {
    search.value = "";
    narrow("all");
  }

  /** Keep a page up to date. Even a refusal is tried again: nobody may be there to reload. */
  async function turnTo(trail) {
    cursors = trail;
    older.disabled = true;
    const turn = nextTurn();
    while (!turn.aborted) {
      await poll(() => refresh(turn), turn).catch((error) => {
        fill(trouble, notice("bad", `The list could not be updated. ${error.message}`));
        return rest(10, turn).catch(() => {});
      });
    }
  }

  async function refresh(turn) {
    const q = search.value.trim();
    const query = { status: FILTERS[filter][1], q, limit: PAGE_SIZE, cursor: cursors.at(-1) };
    const page = await request("jobs", { query, signal: turn });
    if (!page.jobs.length && cursors.length) return turnTo(cursors.slice(0, -1));
    showPage(page, Boolean(q) || filter !== "all");
    showWorkers(await request("workers", { signal: turn }));
    fill(trouble);
    return page.jobs.some(isLive) ? 1 : 2;
  }

  function showPage({ jobs, total, next_cursor }, narrowed) {
    const first = cursors.length * PAGE_SIZE;
    nextCursor = next_cursor;
    table.show(jobs);
    showStandIn(jobs.length ? null : { narrowed });
    setText(extent, `${first + 1}–${first + jobs.length} of ${total}`);
    pager.hidden = !jobs.length;
    newer.disabled = !cursors.length;
    older.disabled = !nextCursor;
  }

  setTitle("Jobs");
  fill(
    root,
    h("div.heading", {}, h("h1", {}, "Jobs"), newJobLink()),
    workers,
    trouble,
    h(
      "section.card.jobs",
      {},
      h("div.sieve", {}, filters.element, search),
      table.element,
      standIn,
      pager,
    ),
  );
  narrow(filter);
}

const newJobLink = () => h("a.button.primary", { href: "#new" }, icon("plus"), "New job");

function emptyState({ narrowed }, clear) {
  if (narrowed) {
    const advice = "Try other words, or another status.";
    return empty("No job matches", advice, button("Show all jobs", clear));
  }
  const advice = "Reconstruct a scan of your own, or see how it works on a simulated one.";
  const choose = h("a.button.primary", { href: "#new" }, "Choose a scan");
  return empty("No jobs yet", advice, choose, demoButton());
}
