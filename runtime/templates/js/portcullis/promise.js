// QuickJS runs its promises' callbacks only after an export has returned, which is too late for its answer.
// So the build rewrites `async` functions to use this class, whose queue the SDK can run.

/** @type {(() => void)[]} */
let jobs = [];
/** @type {Map<object, unknown>} */
const unhandled = new Map();
/** @type {Map<QueuedPromise, Error>} The promise of each call of an `async` function, with the stack of that call. */
const calls = new Map();
/** @type {(promise: QueuedPromise) => boolean} */
let isAwaited;

/** @param {() => void} job */
export function queueMicrotask(job) {
  jobs.push(job);
}

export function runJobs() {
  while (jobs.length > 0) {
    const batch = jobs;
    jobs = [];
    for (const job of batch) job();
  }
}

/** The stack of each `async` call that is unfinished or that nobody awaited: the function, and then its caller. */
export function looseCalls() {
  if (calls.size === 0) return [];
  const loose = [...calls].filter(([promise]) => !isAwaited(promise));
  return loose.map(([, { stack }]) => String(stack).split("\n").slice(2, 4));
}

/** Forgets all that is queued, and returns the reasons of the rejections that nobody handled. */
export function resetJobs() {
  jobs.length = 0;
  calls.clear();
  if (unhandled.size === 0) return [];
  const reasons = [...unhandled.values()];
  unhandled.clear();
  return reasons;
}

/** @typedef {(value?: unknown) => unknown} Callback */

class QueuedPromise {
  /** @type {(() => void)[] | undefined} Undefined once it has settled. */
  #waiting = [];
  #fulfilled = false;
  #chained = false;
  /** @type {unknown} */
  #value;

  static {
    isAwaited = (promise) => promise.#chained && !promise.#waiting;
  }

  /** @param {(resolve: Callback, reject: Callback) => unknown} executor */
  constructor(executor) {
    if (typeof executor !== "function") throw new TypeError("a promise's executor must be a function");
    this.#follow(executor);
  }

  /**
   * build.js has each `async` function make its promise here.
   * @param {(resolve: Callback, reject: Callback) => unknown} executor
   */
  static ofAsyncCall(executor) {
    const engine = /** @type {{stackTraceLimit?: number}} */ (Error);
    const limit = engine.stackTraceLimit;
    // This method, esbuild's helper, the function and its caller. Each frame costs fuel.
    engine.stackTraceLimit = 4;
    const origin = new Error();
    engine.stackTraceLimit = limit;
    const promise = new QueuedPromise(executor);
    calls.set(promise, origin);
    return promise;
  }

  /** @param {unknown} value */
  static resolve(value) {
    return value instanceof QueuedPromise && value.constructor === this ? value : new this((resolve) => resolve(value));
  }

  /**
   * @param {Callback} [onFulfilled]
   * @param {Callback} [onRejected]
   */
  then(onFulfilled, onRejected) {
    return new QueuedPromise((resolve, reject) => {
      const react = () => {
        const callback = this.#fulfilled ? onFulfilled : onRejected;
        try {
          if (typeof callback === "function") resolve(callback(this.#value));
          else (this.#fulfilled ? resolve : reject)(this.#value);
        } catch (error) {
          reject(error);
        }
      };
      this.#chained = true;
      unhandled.delete(this);
      if (this.#waiting) this.#waiting.push(react);
      else queueMicrotask(react);
    });
  }

  /** @param {(resolve: Callback, reject: Callback) => unknown} executor only its first answer counts */
  #follow(executor) {
    let answered = false;
    /** @type {(fulfilled: boolean) => Callback} */
    const answer = (fulfilled) => (value) => {
      if (answered) return;
      answered = true;
      if (fulfilled) this.#resolve(value);
      else this.#settle(false, value);
    };
    const reject = answer(false);
    try {
      executor(answer(true), reject);
    } catch (error) {
      reject(error);
    }
  }

  /** @param {any} value */
  #resolve(value) {
    try {
      if (value === this) throw new TypeError("a promise cannot resolve to itself");
      const then = Object(value) === value && value.then;
      if (typeof then !== "function") this.#settle(true, value);
      else queueMicrotask(() => this.#follow((resolve, reject) => then.call(value, resolve, reject)));
    } catch (error) {
      this.#settle(false, error);
    }
  }

  /**
   * @param {boolean} fulfilled
   * @param {unknown} value
   */
  #settle(fulfilled, value) {
    const waiting = this.#waiting ?? [];
    this.#waiting = undefined;
    this.#fulfilled = fulfilled;
    this.#value = value;
    if (!fulfilled && waiting.length === 0) unhandled.set(this, value);
    for (const react of waiting) queueMicrotask(react);
  }
}

// `all`, `race`, `finally` and the rest are specified to work on any class like this, so the engine's own will do.
for (const [ours, native] of [
  [QueuedPromise, globalThis.Promise],
  [QueuedPromise.prototype, globalThis.Promise.prototype],
]) {
  for (const key of Reflect.ownKeys(native)) {
    const property = Object.getOwnPropertyDescriptor(native, key);
    if (property && !Object.hasOwn(ours, key)) Object.defineProperty(ours, key, property);
  }
}

export { QueuedPromise as Promise };
