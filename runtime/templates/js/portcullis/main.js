// The component's exports, which call the guest's.
/* global sourceLines */
import config from "portcullis:auth/config@1.1.0";
import connection from "portcullis:auth/connection@1.1.0";
import crypto from "portcullis:auth/crypto@1.1.0";
import fetch from "portcullis:auth/fetch@1.1.0";
import jwt from "portcullis:auth/jwt@1.1.0";
import replay from "portcullis:auth/replay@1.1.0";
import request from "portcullis:auth/request@1.1.0";
import verdict from "portcullis:auth/verdict@1.1.0";
import process from "wasi:cli/exit@0.2.12";
import { print } from "./globals.js";
import * as exported from "portcullis:guest";
import { messageOf, missingAwait, toRawActor, toRefusal } from "./answer.js";
import { connect } from "./host.js";
import { looseCalls, Promise, resetJobs, runJobs } from "./promise.js";
import { Request } from "./request.js";
import { resetTimers, runTimer } from "./timers.js";

/** What to use in place of a global that a guest lacks. */
const ADVICE = new Map([
  ["Buffer", "use Uint8Array, with its fromBase64, toBase64, fromHex and toHex"],
  ["process", 'a guest has no environment; use `config` from "#portcullis"'],
  ["WebSocket", "a guest has no sockets; use fetch"],
  ["XMLHttpRequest", "use fetch"],
  ["WebAssembly", 'use the functions of "#portcullis", or a pure JavaScript package'],
  ["setInterval", "nothing runs between calls; use setTimeout within one"],
]);

const guest = { ...exported };
if (typeof guest.authenticate !== "function") throw new TypeError("guest.js must export a function `authenticate`");

// Finishes what top-level code began, so that none of it is left for each call.
finish(() => {});
const host = { config, request, connection, crypto, jwt, fetch, replay };
connect(() => host);
prepareSnapshot();

/** @param {import("./host.js").RawHeaders} headers */
export function authenticate(headers) {
  try {
    const { result, loose } = finish(() => guest.authenticate(new Request(headers)));
    const actor = toRawActor(result);
    if (actor && loose.length > 0) refuseOwnCalls(loose);
    return actor;
  } catch (error) {
    const refusal = toRefusal(error);
    if (refusal.verdict === "failed") {
      print(`${stackOf(error)}panic: ${explain(error)}`);
      // Throwing would trap too, but the engine would print lines of its own after the reason.
      process.exit({ tag: "err" });
    } else if (refusal.verdict !== "abstain") {
      verdict[refusal.verdict](refusal.reason);
    }
    return undefined;
  }
}

/** This is `init`: see world.wit. */
export function boot() {
  try {
    const { result } = finish(() => guest.init?.());
    if (result !== undefined) throw new TypeError("`init` must return nothing, and throw to refuse the configs");
  } catch (error) {
    throw explain(error);
  }
}

/** Each fresh instance starts from the memory as the build leaves it, so work done here is spared in every call. */
function prepareSnapshot() {
  // The engine creates a built-in function when it is first read.
  const kinds = [Object, Function, Array, String, Number, Map, RegExp, Error, Uint8Array, ArrayBuffer];
  for (const kind of [...kinds, Object.getPrototypeOf(Uint8Array)]) {
    [kind, kind.prototype].forEach(Object.getOwnPropertyDescriptors);
  }
  [globalThis, JSON, Math, Reflect].forEach(Object.getOwnPropertyDescriptors);
  // It collects garbage when the heap passes a mark, and then moves the mark up. Allocating 1 MiB, and an object
  // beside it, leaves the mark and the end of memory at least that far off.
  return [new ArrayBuffer(1 << 20), {}];
}

/**
 * Runs a function that may be `async` to its end, and leaves nothing pending for the next call.
 * @param {() => unknown} start
 */
function finish(start) {
  let result, loose, unhandled;
  try {
    result = /** @type {any} */ (start());
    if (typeof result?.then === "function") result = wait(result);
    else runJobs();
    loose = looseCalls();
  } finally {
    resetTimers();
    unhandled = resetJobs();
  }
  // Most likely a check that lacks its `await`. It has failed, so the request must not pass.
  if (unhandled.length > 0) throw unhandled[0];
  return { result, loose };
}

/**
 * Throws if a function or its caller is in the guest's own files. A package may leave its own calls loose on purpose.
 * @param {string[][]} stacks
 */
function refuseOwnCalls(stacks) {
  for (const frame of stacks.flatMap((frames) => frames.reverse())) {
    const place = sourceLines[/:(\d+):\d+\)?$/.exec(frame)?.[1] ?? ""];
    if (place) throw missingAwait(place);
  }
}

/** @param {unknown} promise */
function wait(promise) {
  /** @type {{value: unknown} | {error: unknown} | undefined} */
  let outcome;
  Promise.resolve(promise).then(
    (value) => (outcome = { value }),
    (error) => (outcome = { error }),
  );
  do runJobs();
  while (!outcome && runTimer());
  if (!outcome) throw new Error("the guest's promise never settled: it waits for something that cannot happen");
  if ("error" in outcome) throw outcome.error;
  return outcome.value;
}

/** @param {unknown} error */
function explain(error) {
  const message = messageOf(error);
  const advice = error instanceof ReferenceError && ADVICE.get(message.replace(" is not defined", ""));
  return advice ? `${message}: ${advice}` : message;
}

/**
 * The frames in the guest's own files, with the lines that they have there. build.js supplies `sourceLines`.
 * @param {unknown} error
 */
function stackOf(error) {
  if (!(error instanceof Error)) return "";
  const frames = [...String(error.stack).matchAll(/at (.*) \(.*:(\d+):\d+\)$/gm)];
  const own = frames.filter(([, , line]) => line in sourceLines);
  return [`${error.name}\n`, ...own.map(([, name, line]) => `    at ${name} (${sourceLines[line]})\n`)].join("");
}
