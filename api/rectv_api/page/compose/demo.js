// The simulated scan, for those who have none of their own at hand.

import { request } from "../lib/api.js";
import { go } from "../lib/place.js";
import { button, toast } from "../lib/widgets.js";
import { newJobOn } from "./draft.js";

export function demoButton() {
  const element = button("Use the demo scan", async () => {
    element.disabled = true;
    try {
      const { scan } = await request("scans/demo", { method: "POST", seconds: 120 });
      if (element.isConnected) go(newJobOn(scan));
    } catch (error) {
      toast(error.message);
    }
    element.disabled = false;
  });
  return element;
}
