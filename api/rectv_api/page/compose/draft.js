// The form's parameters live in the address, so that a reload or another scan does not lose them.

import { place } from "../lib/place.js";

export function draftParameters() {
  try {
    const parameters = JSON.parse(place().get("parameters"));
    return parameters?.constructor === Object ? parameters : {};
  } catch {
    return {};
  }
}

export const spellDraft = (parameters) =>
  Object.keys(parameters).length ? JSON.stringify(parameters) : null;

/** The place of a new job on `scan`, with any parameters that were set for the scan before. */
export function newJobOn(scan) {
  const parameters = place().get("parameters");
  return { new: true, scan, parameters, kept: parameters && true };
}
