// What the signed-in role may do, so that the page offers nothing that the server would refuse.

const RIGHTS = { viewer: [], beamline: ["submit"] };

let role = null;

export function setRole(given) {
  role = given;
}

/** `action` is "submit", which takes in cancelling and retrying, "delete", "upload" or "share". */
export const may = (action) => RIGHTS[role]?.includes(action) ?? true;
