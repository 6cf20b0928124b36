// Timers, and the signals that packages use with them. A timer fires only while the answer waits for something.
import clock from "wasi:clocks/monotonic-clock@0.2.12";

/** @type {Map<number, {due: number, run: () => void}>} */
const timers = new Map();
let lastId = 0;
/** Counts only the milliseconds slept, so that a timer that never fires has read no clock. */
let slept = 0;

/**
 * @param {(...values: unknown[]) => void} callback
 * @param {unknown} [delay]
 * @param {unknown[]} values
 */
export function setTimeout(callback, delay, ...values) {
  const milliseconds = Math.min(Math.max(Math.ceil(Number(delay)) || 0, 0), 2 ** 31);
  timers.set(++lastId, { due: slept + milliseconds, run: () => callback(...values) });
  return lastId;
}

/** @param {number} id */
export function clearTimeout(id) {
  timers.delete(id);
}

/** Sleeps until the next timer is due, and runs it. Returns false if there is none. */
export function runTimer() {
  if (timers.size === 0) return false;
  const [id, { due, run }] = [...timers].reduce((first, other) => (other[1].due < first[1].due ? other : first));
  timers.delete(id);
  if (due > slept) {
    const pause = clock.subscribeDuration(BigInt(due - slept) * 1_000_000n);
    pause.block();
    pause[Symbol.dispose]();
    slept = due;
  }
  run();
  return true;
}

export function resetTimers() {
  timers.clear();
}

/** @type {(signal: AbortSignal, reason: unknown) => void} */
let abort;

export class AbortSignal {
  aborted = false;
  /** @type {unknown} */
  reason;
  /** @type {((event: object) => void) | null} */
  onabort = null;
  /** @type {Set<(event: object) => void>} */
  #listeners = new Set();

  static {
    abort = (signal, reason = new DOMException("the operation was aborted", "AbortError")) => {
      if (signal.aborted) return;
      Object.assign(signal, { aborted: true, reason });
      for (const listener of [signal.onabort, ...signal.#listeners]) listener?.({ type: "abort", target: signal });
    };
  }

  /** @param {number} milliseconds */
  static timeout(milliseconds) {
    const signal = new AbortSignal();
    setTimeout(() => abort(signal, new DOMException("the operation timed out", "TimeoutError")), milliseconds);
    return signal;
  }

  throwIfAborted() {
    if (this.aborted) throw this.reason;
  }

  /**
   * @param {string} type
   * @param {(event: object) => void} listener
   */
  addEventListener(type, listener) {
    if (type === "abort") this.#listeners.add(listener);
  }

  /**
   * @param {string} type
   * @param {(event: object) => void} listener
   */
  removeEventListener(type, listener) {
    if (type === "abort") this.#listeners.delete(listener);
  }
}

export class AbortController {
  signal = new AbortSignal();

  /** @param {unknown} [reason] */
  abort(reason) {
    abort(this.signal, reason);
  }
}
