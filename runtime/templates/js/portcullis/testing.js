// A host for `node --test`. It computes hashes and signatures, and takes everything else from the test.
import { AsyncLocalStorage } from "node:async_hooks";
import { Buffer } from "node:buffer";
import crypto from "node:crypto";
import path from "node:path";
import process from "node:process";
import { promiseHooks } from "node:v8";
import { messageOf, missingAwait, toRawActor, toRefusal } from "./answer.js";
import { fetch, Headers, Request as FetchRequest, Response } from "./fetch.js";
import { connect } from "./host.js";
import { Request } from "./request.js";
import { toBytes, toText } from "./text.js";

/**
 * @typedef {string | Uint8Array} Bytes
 * @typedef {Record<string, Bytes | Bytes[]>} FakeHeaders
 * @typedef {{status?: number, headers?: FakeHeaders, body?: Bytes, json?: unknown}} FakeReply
 * @typedef {{verdict: "accept", kind: string, id: string, attributes: Record<string, string>}} Acceptance
 */

/**
 * @typedef {object} Setup
 * @property {Record<string, string>} [configs]
 * @property {Record<string, FakeReply>} [replies] By method and URL, like "GET https://a.example/". Others get none.
 * @property {Record<string, Record<string, unknown> | "expired" | "invalid" | "unavailable">} [tokens]
 *   The claims of each genuine JWT, or its problem. `iss`, `aud`, `exp` and `nbf` are checked. Others are foreign.
 * @property {Record<string, string>} [passwords] The password of each hash. Other hashes are malformed.
 * @property {string} [replayError] Makes `firstUse` fail.
 */

/**
 * @typedef {object} FakeRequest What it leaves out, the host does not know.
 * @property {FakeHeaders} [headers]
 * @property {string} [method]
 * @property {string} [authority]
 * @property {string} [pathWithQuery]
 * @property {string} [clientAddress]
 * @property {import("./host.js").Certificate} [clientCertificate]
 */

const SDK = new URL(".", import.meta.url).href;
/** @type {AsyncLocalStorage<import("./host.js").Host>} */
const calls = new AsyncLocalStorage();
connect(() => calls.getStore());
// No test reaches the network through these.
Object.assign(globalThis, { fetch, Headers, Request: FetchRequest, Response });

export class FakeHost {
  /** @type {{method: string, url: string, headers: Record<string, string>, body: string}[]} What the guest fetched. */
  sent = [];
  #guest;
  #setup;
  /** @type {Map<string, number>} When each key of `firstUse` expires. */
  #used = new Map();

  /**
   * @param {import("./answer.js").Guest} guest
   * @param {Setup} setup
   */
  constructor(guest, setup = {}) {
    this.#guest = guest;
    this.#setup = setup;
  }

  /**
   * @param {FakeRequest} request
   * @returns {Promise<Acceptance | import("./answer.js").Refusal>}
   */
  async authenticate(request = {}) {
    const headers = toRawHeaders(request.headers);
    try {
      const { result, loose } = await finish(this.#host(request), () => this.#guest.authenticate(new Request(headers)));
      const actor = toRawActor(result);
      if (!actor) return { verdict: "abstain" };
      if (loose) throw missingAwait(loose);
      if (/^$|^\s|\s$|\p{Cc}/u.test(actor.id) || Buffer.byteLength(actor.id) > 255) {
        throw new Error("an id has 1 to 255 bytes, without control characters or white space at either end");
      }
      return { verdict: "accept", ...actor, attributes: Object.fromEntries(actor.attributes) };
    } catch (error) {
      return toRefusal(error);
    }
  }

  /** @returns {Promise<string | undefined>} why the guest refuses its configs, if it does */
  async init() {
    try {
      const { result } = await finish(this.#host({}), () => this.#guest.init?.());
      return result === undefined ? undefined : "`init` must return nothing, and throw to refuse the configs";
    } catch (error) {
      return messageOf(error);
    }
  }

  /**
   * @param {FakeRequest} request
   * @returns {import("./host.js").Host}
   */
  #host(request) {
    const { configs = {}, passwords, tokens } = this.#setup;
    return {
      config: { get: (key) => own(configs, key) ?? null, keys: () => Object.keys(configs).sort() },
      request: {
        method: () => request.method ?? null,
        authority: () => request.authority ?? null,
        pathWithQuery: () => request.pathWithQuery ?? null,
      },
      connection: {
        clientAddress: () => request.clientAddress ?? null,
        clientCertificate: () => request.clientCertificate ?? null,
      },
      crypto: {
        digest: (hash, data) => new Uint8Array(crypto.createHash(hash).update(data).digest()),
        hmac: (hash, key, data) => new Uint8Array(crypto.createHmac(hash, key).update(data).digest()),
        equal: (a, b) => Buffer.compare(a, b) === 0,
        verify: verifySignature,
        verifyPassword: (password, hash) =>
          toText(password) === (own(passwords, hash) ?? fail("the hash is not in the fake host's `passwords`")),
      },
      jwt: { verify: (token, rules) => verifyJwt(own(tokens, token), rules) },
      fetch: { send: (...parts) => this.#send(...parts) },
      replay: { firstUse: (key, seconds) => this.#firstUse(key, seconds) },
    };
  }

  /** @type {import("./host.js").Host["fetch"]["send"]} */
  #send(method, url, headers, body) {
    // As on the real host, where this also ends a loop of redirects.
    const call = /** @type {{requests?: number}} */ (calls.getStore());
    if ((call.requests = (call.requests ?? 0) + 1) > 8) fail("one call may send 8 requests");
    const text = Object.fromEntries(headers.map(([name, value]) => [name, toText(value)]));
    this.sent.push({ method, url, headers: text, body: toText(body) });
    const reply = own(this.#setup.replies, `${method} ${url}`) ?? fail(`no fake reply for "${method} ${url}"`);
    const content = reply.body ?? JSON.stringify(reply.json) ?? "";
    return { status: reply.status ?? 200, headers: toRawHeaders(reply.headers), body: toBytes(content, "a body") };
  }

  /** @type {import("./host.js").Host["replay"]["firstUse"]} */
  #firstUse(key, seconds) {
    if (this.#setup.replayError !== undefined) fail(this.#setup.replayError);
    if (seconds < 1 || seconds > 31 * 86400) fail("a key is kept for 1 second to 31 days");
    if ((this.#used.get(key.toHex()) ?? -Infinity) > Date.now()) return false;
    this.#used.set(key.toHex(), Date.now() + seconds * 1000);
    return true;
  }
}

/**
 * Runs a function of the guest as main.js does: a rejection that nobody handled is thrown, and `loose` is the place
 * of an `async` call of the guest's own that is unfinished or was never awaited.
 * @param {import("./host.js").Host} host
 * @param {() => unknown} start
 */
async function finish(host, start) {
  /** @type {{place?: string, chained?: boolean, settled?: boolean}[]} */
  const made = [];
  /** @type {{state: (typeof made)[0], reason: unknown}[]} */
  const rejections = [];
  let inHook = false;
  const stop = promiseHooks.onInit(function watch(promise, parent) {
    if (inHook || calls.getStore() !== host) return;
    const [maker, caller] = framesBelow(watch);
    // `then`, `new Promise` and the like are frames without a file. `await` makes promises that the guest never sees.
    const bySyntax = Boolean(maker?.getFileName());
    if (bySyntax && parent !== undefined) return;
    /** @type {(typeof made)[0]} */
    const state = { place: bySyntax ? (ownPlace(caller) ?? ownPlace(maker)) : undefined };
    made.push(state);
    inHook = true;
    promise.catch((reason) => rejections.push({ state, reason }));
    const settle = () => (state.settled = true);
    promise.then(settle, settle);
    inHook = false;
    // Both `await` and `then` read this.
    const { constructor } = promise;
    Object.defineProperty(promise, "constructor", { get: () => ((state.chained = true), constructor) });
  });
  try {
    const result = await calls.run(host, start);
    // Lets every queued callback run, but no timer.
    await new Promise((resolve) => process.nextTick(resolve));
    const unhandled = rejections.find(({ state }) => !state.chained);
    if (unhandled) throw unhandled.reason;
    return { result, loose: made.find(({ place, chained, settled }) => place && !(chained && settled))?.place };
  } finally {
    stop();
  }
}

/**
 * @param {Function} hook
 * @returns {(NodeJS.CallSite | undefined)[]}
 */
function framesBelow(hook) {
  const { prepareStackTrace, stackTraceLimit } = Error;
  Error.prepareStackTrace = (_, frames) => frames;
  Error.stackTraceLimit = 4;
  const trace = { stack: /** @type {NodeJS.CallSite[]} */ ([]) };
  Error.captureStackTrace(trace, hook);
  const frames = trace.stack;
  Object.assign(Error, { prepareStackTrace, stackTraceLimit });
  return frames.filter((frame) => frame.getFileName() !== "node:internal/promise_hooks" && !frame.isAsync());
}

/** @param {NodeJS.CallSite | undefined} frame gives its file and line, unless it is Node's, a package's or the SDK's */
function ownPlace(frame) {
  const file = frame?.getFileName();
  if (!file || /^node:|[\\/]node_modules[\\/]/.test(file) || file.startsWith(SDK)) return undefined;
  return `${path.basename(file)}:${frame?.getLineNumber()}`;
}

/**
 * @param {Record<string, unknown> | string | undefined} claims
 * @param {import("./host.js").RawRules} rules
 */
function verifyJwt(claims = "foreign", { issuers, audiences }) {
  if (typeof claims === "string") fail({ tag: claims, val: `the fake host says that the token is ${claims}` });
  const { iss, aud, exp, nbf } = claims;
  const now = Date.now() / 1000;
  if (!issuers.some((issuer) => issuer === iss)) fail({ tag: "foreign" });
  if (audiences.length > 0 && !audiences.some((audience) => [aud].flat().includes(audience))) {
    fail({ tag: "invalid", val: "the token is for another audience" });
  }
  if (typeof exp !== "number") fail({ tag: "invalid", val: "the token has no `exp`" });
  if (exp <= now) fail({ tag: "expired" });
  if (Number(nbf) > now) fail({ tag: "invalid", val: "the token is not valid yet" });
  return JSON.stringify(claims);
}

/** @type {import("./host.js").Host["crypto"]["verify"]} */
function verifySignature(algorithm, text, message, signature) {
  let key;
  try {
    key = crypto.createPublicKey(text.trimStart().startsWith("{") ? { key: JSON.parse(text), format: "jwk" } : text);
  } catch {
    fail("the key is malformed");
  }
  const { modulusLength = 0, namedCurve = "" } = key.asymmetricKeyDetails ?? {};
  const curves = { prime256v1: "ES256", secp384r1: "ES384", secp521r1: "ES512" };
  const fits = {
    rsa: /^[RP]S(256|384|512)$/.test(algorithm) && modulusLength >= 2048 && modulusLength <= 8192,
    ec: algorithm === own(curves, namedCurve),
    ed25519: algorithm === "EdDSA",
  };
  if (!own(fits, key.asymmetricKeyType ?? "")) fail("the algorithm does not fit the key");
  const hash = algorithm === "EdDSA" ? null : `sha${algorithm.slice(2)}`;
  const { RSA_PKCS1_PSS_PADDING, RSA_PSS_SALTLEN_DIGEST } = crypto.constants;
  const pss = algorithm.startsWith("PS") ? { padding: RSA_PKCS1_PSS_PADDING, saltLength: RSA_PSS_SALTLEN_DIGEST } : {};
  return /** @type {const} */ (["der", "ieee-p1363"]).some((dsaEncoding) => {
    try {
      return crypto.verify(hash, message, { key, dsaEncoding, ...pss }, signature);
    } catch {
      return false;
    }
  });
}

/**
 * @param {FakeHeaders} headers
 * @returns {import("./host.js").RawHeaders}
 */
function toRawHeaders(headers = {}) {
  return Object.entries(headers).flatMap(([name, values]) =>
    [values].flat().map((value) => /** @type {[string, Uint8Array]} */ ([name.toLowerCase(), toBytes(value, name)])),
  );
}

/**
 * Never what objects inherit, such as `constructor`.
 * @template T
 * @param {Record<string, T> | undefined} record
 * @param {string} key
 */
function own(record, key) {
  return record && Object.hasOwn(record, key) ? record[key] : undefined;
}

/**
 * @param {unknown} payload
 * @returns {never}
 */
function fail(payload) {
  throw Object.assign(new Error("the host returned an error"), { payload });
}

// A built guest has these four, and Node.js only from version 25.
if (!Object.hasOwn(Uint8Array, "fromBase64")) {
  /** @type {(target: object, methods: object) => void} */
  const define = (target, methods) => {
    for (const [name, value] of Object.entries(methods)) {
      Object.defineProperty(target, name, { value, writable: true, configurable: true });
    }
  };
  define(Uint8Array, {
    fromBase64(/** @type {string} */ text, { alphabet = "base64" } = {}) {
      try {
        if (alphabet === "base64url") text = text.replace(/[+/]/g, "!").replaceAll("-", "+").replaceAll("_", "/");
        return new Uint8Array(Buffer.from(atob(text), "latin1"));
      } catch {
        throw new SyntaxError("invalid base64 string");
      }
    },
    fromHex(/** @type {string} */ text) {
      if (!/^([0-9a-f]{2})*$/i.test(text)) throw new SyntaxError("invalid hex string");
      return new Uint8Array(Buffer.from(text, "hex"));
    },
  });
  define(Uint8Array.prototype, {
    /** @this {Uint8Array} */
    toBase64({ alphabet = "base64", omitPadding = false } = {}) {
      const text = Buffer.from(this).toString("base64");
      const spelled = alphabet === "base64url" ? text.replaceAll("+", "-").replaceAll("/", "_") : text;
      return omitPadding ? spelled.replaceAll("=", "") : spelled;
    },
    /** @this {Uint8Array} */
    toHex() {
      return Buffer.from(this).toString("hex");
    },
  });
}
