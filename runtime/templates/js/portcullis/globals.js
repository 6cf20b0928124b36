// The web's globals that QuickJS lacks. This runs before the guest's code and its packages.
import "core-js/modules/web.structured-clone.js";
import "core-js/modules/web.url.js";
import "core-js/modules/web.url.can-parse.js";
import "core-js/modules/web.url.parse.js";
import "core-js/modules/web.url.to-json.js";
import "core-js/modules/web.url-search-params.js";
import stderr from "wasi:cli/stderr@0.2.12";
import random from "wasi:random/random@0.2.12";
import { fetch, Headers, Request, Response } from "./fetch.js";
import { host } from "./host.js";
import { Promise, queueMicrotask } from "./promise.js";
import { CryptoKey, subtle } from "./subtle.js";
import { TextDecoder, TextEncoder, toBytes } from "./text.js";
import { AbortController, AbortSignal, clearTimeout, setTimeout } from "./timers.js";

/** The most that WASI takes in one write. */
const PIECE = 4096;

/** @param {string} line */
export function print(line) {
  const bytes = new TextEncoder().encode(`${line}\n`);
  const stream = stderr.getStderr();
  try {
    for (let at = 0; at < bytes.length; at += PIECE) stream.blockingWriteAndFlush(bytes.subarray(at, at + PIECE));
  } catch {
    // A log that takes no more is no reason to fail a request.
  } finally {
    stream[Symbol.dispose]();
  }
}

/** @param {unknown} value */
function show(value) {
  if (value instanceof Error) return `${value.name}: ${value.message}`;
  try {
    return typeof value === "object" ? JSON.stringify(value) : String(value);
  } catch {
    return Object.prototype.toString.call(value);
  }
}

/** @param {unknown[]} values */
const log = (...values) => print(values.map(show).join(" "));

const crypto = {
  subtle,

  /** @param {ArrayBufferView} array */
  getRandomValues(array) {
    // Throws during the build: bytes drawn then would be the same in every call.
    host();
    if (!ArrayBuffer.isView(array)) throw new TypeError("getRandomValues takes a typed array");
    if (array.byteLength > 65536) throw new DOMException("at most 65,536 bytes at a time", "QuotaExceededError");
    toBytes(array, "the array").set(random.getRandomBytes(BigInt(array.byteLength)));
    return array;
  },

  randomUUID() {
    const bytes = new Uint8Array(16);
    crypto.getRandomValues(bytes);
    bytes[6] = 0x40 | (bytes[6] & 0x0f);
    bytes[8] = 0x80 | (bytes[8] & 0x3f);
    return bytes.toHex().replace(/(.{8})(.{4})(.{4})(.{4})/, "$1-$2-$3-$4-");
  },
};

// The engine's generator is part of the snapshot, and would give each call the same numbers.
Math.random = () => Number(random.getRandomU64() >> 11n) / 2 ** 53;

Object.assign(
  globalThis,
  { self: globalThis, console: { log, info: log, debug: log, warn: log, error: log, trace: log } },
  { Promise, queueMicrotask, setTimeout, clearTimeout, AbortController, AbortSignal },
  { fetch, Headers, Request, Response, crypto, CryptoKey, TextEncoder, TextDecoder },
);
