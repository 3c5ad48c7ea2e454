// Asking again: never two requests at once, and less often while the server is away.

import { service } from "./api.js";

const LONGEST_BACKOFF = 10;
const HIDDEN_INTERVAL = 15;

/** Rest for a while, or until the tab or the network comes back. Rejects once `signal` ends. */
export function rest(seconds, signal) {
  signal.throwIfAborted();
  return new Promise((resolve, reject) => {
    const resting = new AbortController();
    const timer = setTimeout(wake, 1000 * seconds);
    function wake() {
      clearTimeout(timer);
      resting.abort();
      if (signal.aborted) reject(signal.reason);
      else resolve();
    }
    signal.addEventListener("abort", wake, { signal: resting.signal });
    addEventListener("online", wake, { signal: resting.signal });
    document.addEventListener("visibilitychange", wake, { signal: resting.signal });
  });
}

/** What `attempt` gives, however many tries that takes. Only a real refusal is thrown. */
export async function persist(attempt, signal) {
  for (let failures = 0; ; failures++) {
    try {
      const value = await attempt();
      service.dispatchEvent(new Event("reached"));
      return value;
    } catch (error) {
      if (!error.passing) throw error;
      service.dispatchEvent(new CustomEvent("lost", { detail: error }));
    }
    await rest(Math.min(2 ** failures, LONGEST_BACKOFF), signal);
  }
}

/** Run `step` until `signal` ends or it returns nothing. It returns the seconds to the next run. */
export async function poll(step, signal) {
  try {
    for (let seconds; (seconds = await persist(step, signal));) {
      await rest(document.hidden ? Math.max(seconds, HIDDEN_INTERVAL) : seconds, signal);
    }
  } catch (error) {
    if (!signal.aborted) throw error;
  }
}

/** Calls made while `task` runs collapse into one more run after it. */
export function oneAtATime(task) {
  let running = false;
  let wanted = false;
  return async () => {
    wanted = true;
    if (running) return;
    running = true;
    try {
      while (wanted) {
        wanted = false;
        await task();
      }
    } finally {
      running = false;
    }
  };
}

/** Runs `task` once calls have ceased for `seconds`, unless `signal` has ended by then. */
export function settled(task, seconds, signal) {
  let timer;
  return () => {
    clearTimeout(timer);
    timer = setTimeout(() => signal.aborted || task(), 1000 * seconds);
  };
}

/** A function that gives a fresh signal and ends the one before. All of them end with `signal`. */
export function turns(signal) {
  let turn = null;
  signal.addEventListener("abort", () => turn?.abort());
  return () => {
    turn?.abort();
    turn = new AbortController();
    if (signal.aborted) turn.abort();
    return turn.signal;
  };
}
