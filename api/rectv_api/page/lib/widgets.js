// Small pieces that several screens share.

import { h, newId, setText } from "./dom.js";
import { icon } from "./icons.js";

export function setTitle(text) {
  document.title = `${text} · rectv`;
}

export function button(text, onclick, { symbol, kind = "plain" } = {}) {
  return h(`button.${kind}`, { type: "button", onclick }, symbol && icon(symbol), text);
}

export function iconButton(symbol, label, onclick) {
  const attributes = { type: "button", title: label, "aria-label": label, onclick };
  return h("button.bare", attributes, icon(symbol));
}

/** The server's messages name parameters and commands between backticks. */
const QUOTED = /`([a-z][a-z_. ]*)`/;

export const quotedIn = (text) => text.split(QUOTED).filter((_, i) => i % 2);

export const prose = (text) =>
  text.split(QUOTED).map((part, i) => (i % 2 ? h("code", {}, part) : part));

/** `kind` is "info", "warning" or "bad". */
export function notice(kind, text, ...actions) {
  const role = kind === "bad" ? "alert" : "note";
  return h(`div.notice.${kind}`, { role }, icon(kind), h("p", {}, prose(text)), actions);
}

export const loading = (text) => h("p.loading", { role: "status" }, h("span.spinner"), text);

/** What stands in for missing content: what is the matter, and what to do next. */
export function empty(title, text, ...actions) {
  const words = [h("h2", {}, title), h("p", {}, prose(text))];
  return h("div.empty", {}, words, h("div.row", {}, actions));
}

export function failure(title, error, retry) {
  const home = h("a.button", { href: "#" }, "All jobs");
  return empty(title, error.message, button("Try again", retry, { kind: "primary" }), home);
}

export function card(title, ...children) {
  return h("section.card.stack", { "aria-label": title }, h("h2", {}, title), children);
}

/** A list of [term, value], less those with no value. */
export function facts(pairs) {
  const known = pairs.filter(([, value]) => value || value === 0);
  const entry = ([term, value]) => h("div", {}, h("dt", {}, term), h("dd", {}, value));
  return h("dl.facts", {}, known.map(entry));
}

export function labelled(text, control) {
  control.id ||= newId();
  return h("div.field", {}, h("label", { for: control.id }, text), control);
}

/** A menu of [value, text]. */
export function menu(options, attributes = {}) {
  return h(
    "select",
    attributes,
    options.map(([value, text]) => h("option", { value }, text)),
  );
}

/** Joined buttons for [value, text, symbol], of which one is pressed. */
export function segmented(label, options, choose) {
  const buttons = options.map(([value, text, symbol]) =>
    button(text, () => choose(value), { symbol }),
  );
  return {
    element: h("div.segmented", { role: "group", "aria-label": label }, buttons),
    show(chosen) {
      buttons.forEach((each, i) => each.setAttribute("aria-pressed", options[i][0] === chosen));
    },
  };
}

/** A slider over the whole numbers below a count, with its reading beside it. */
export function slider(label, choose) {
  const id = newId();
  const input = h("input", { id, type: "range", oninput: () => choose(input.valueAsNumber) });
  const reading = h("span.reading");
  return {
    element: h("div.slider", {}, h("label", { for: id }, label), input, reading),
    show(value, count, text) {
      Object.assign(input, { max: count - 1, value, disabled: count < 2 });
      input.setAttribute("aria-valuetext", text);
      setText(reading, text);
    },
  };
}

let toastTimer;

export function toast(text) {
  const element = document.getElementById("toast");
  element.textContent = text;
  clearTimeout(toastTimer);
  toastTimer = setTimeout(() => element.replaceChildren(), 2500 + 40 * text.length);
}
