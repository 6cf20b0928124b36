// `fetch` over the host's. The host reads each reply whole, so there are no streams.
import { host, payloadOf } from "./host.js";
import { TextDecoder, TextEncoder, toBytes, toText, trim, wrongType } from "./text.js";

const TOKEN = /^[\w!#$%&'*+.^`|~-]+$/;
const REDIRECTS = [301, 302, 303, 307, 308];

/**
 * @typedef {Iterable<readonly unknown[]> | Record<string, unknown>} HeadersInit
 * @typedef {{method?: string, headers?: HeadersInit, body?: unknown, redirect?: string, signal?: AbortSignal}} Options
 */

/** A TypeError, as the standard says. Unless the guest catches it, the verdict is "unavailable". */
export class NoReply extends TypeError {}

/** Values go out as UTF-8 and not as Latin-1, so that a request's header is passed on byte for byte. */
export class Headers {
  /** @type {Map<string, string[]>} */
  #values = new Map();

  /** @param {HeadersInit} init */
  constructor(init = []) {
    const pairs = Symbol.iterator in init ? /** @type {Iterable<unknown[]>} */ (init) : Object.entries(init);
    for (const [name, value] of pairs) this.append(String(name), value);
  }

  /**
   * @param {string} name
   * @param {unknown} value
   */
  append(name, value) {
    const text = trim(String(value), " \t\r\n");
    if (!TOKEN.test(name)) throw new TypeError("a header's name has a character that HTTP does not allow");
    if (["\0", "\r", "\n"].some((character) => text.includes(character))) {
      throw new TypeError(`the header ${name} has a line break or NUL in its value`);
    }
    const key = name.toLowerCase();
    this.#values.set(key, [...(this.#values.get(key) ?? []), text]);
  }

  /**
   * @param {string} name
   * @param {unknown} value
   */
  set(name, value) {
    this.delete(name);
    this.append(name, value);
  }

  /** @param {string} name */
  get(name) {
    return this.#values.get(name.toLowerCase())?.join(", ") ?? null;
  }

  /** @param {string} name */
  has(name) {
    return this.#values.has(name.toLowerCase());
  }

  /** @param {string} name */
  delete(name) {
    this.#values.delete(name.toLowerCase());
  }

  getSetCookie() {
    return [...(this.#values.get("set-cookie") ?? [])];
  }

  /** @returns {Generator<[string, string]>} */
  *entries() {
    for (const [name, values] of [...this.#values].sort(([a], [b]) => (a < b ? -1 : 1))) {
      for (const value of name === "set-cookie" ? values : [values.join(", ")]) yield [name, value];
    }
  }

  *keys() {
    for (const [name] of this) yield name;
  }

  *values() {
    for (const [, value] of this) yield value;
  }

  /** @param {(value: string, name: string, headers: Headers) => void} visit */
  forEach(visit) {
    for (const [name, value] of this) visit(value, name, this);
  }

  [Symbol.iterator]() {
    return this.entries();
  }
}

/** @type {(message: Message) => Uint8Array | undefined} */
let bodyOf;

/** What a request and a response share. The body may be read any number of times. */
class Message {
  #body;
  static {
    bodyOf = (message) => message.#body;
  }

  /**
   * @param {unknown} body
   * @param {HeadersInit | undefined} headers
   */
  constructor(body, headers) {
    this.headers = new Headers(headers);
    if (body instanceof URLSearchParams || typeof body === "string") {
      const type = typeof body === "string" ? "text/plain" : "application/x-www-form-urlencoded";
      if (!this.headers.has("content-type")) this.headers.set("content-type", `${type};charset=UTF-8`);
      this.#body = new TextEncoder().encode(String(body));
    } else if (body instanceof ArrayBuffer || ArrayBuffer.isView(body)) {
      this.#body = toBytes(body, "the body");
    } else if (body !== undefined && body !== null) {
      throw wrongType("the body", "a string, bytes or URLSearchParams", body);
    }
  }

  async bytes() {
    return new Uint8Array(this.#body ?? []);
  }

  async arrayBuffer() {
    return (await this.bytes()).buffer;
  }

  async text() {
    return new TextDecoder().decode(this.#body);
  }

  async json() {
    const text = await this.text();
    try {
      return JSON.parse(text);
    } catch (error) {
      // The engine's message quotes the body, which may hold a secret.
      throw error instanceof SyntaxError ? new SyntaxError("the body is not JSON") : error;
    }
  }
}

export class Request extends Message {
  /**
   * @param {string | URL | Request} input
   * @param {Options} options
   */
  constructor(input, options = {}) {
    const base = input instanceof Request ? input : undefined;
    super(options.body ?? (base && bodyOf(base)), options.headers ?? base?.headers);
    /** @type {string} */
    this.url = base?.url ?? (input instanceof URL ? input : parse(String(input))).href;
    /** @type {string} */
    this.method = (options.method ?? base?.method ?? "GET").toUpperCase();
    /** @type {string} */
    this.redirect = options.redirect ?? base?.redirect ?? "follow";
    /** @type {AbortSignal | undefined} */
    this.signal = options.signal ?? base?.signal;
    if (!TOKEN.test(this.method)) throw new TypeError("the method has a character that HTTP does not allow");
    if (!["follow", "manual", "error"].includes(this.redirect)) {
      throw new TypeError('`redirect` must be "follow", "manual" or "error"');
    }
    if (bodyOf(this) && ["GET", "HEAD"].includes(this.method)) throw new TypeError(`a ${this.method} has no body`);
  }

  clone() {
    return new Request(this);
  }
}

export class Response extends Message {
  url = "";
  redirected = false;

  /**
   * @param {unknown} [body]
   * @param {{status?: number, statusText?: string, headers?: HeadersInit}} options
   */
  constructor(body, { status = 200, statusText = "", headers } = {}) {
    super(body, headers);
    this.status = status;
    this.statusText = statusText;
  }

  get ok() {
    return this.status >= 200 && this.status < 300;
  }

  clone() {
    return Object.assign(new Response(bodyOf(this), this), { url: this.url, redirected: this.redirected });
  }
}

/**
 * The host's limit on requests in one call also ends a loop of redirects.
 * @param {string | URL | Request} input
 * @param {Options} [options]
 */
export async function fetch(input, options) {
  const request = new Request(input, options);
  const { headers, redirect } = request;
  let { method, url } = request;
  let body = bodyOf(request);
  request.signal?.throwIfAborted();
  for (let redirected = false; ; redirected = true) {
    const response = Object.assign(send(method, url, headers, body), { redirected });
    if (redirect === "manual" || !REDIRECTS.includes(response.status)) return response;
    if (redirect === "error") throw new NoReply("fetch failed: the reply is a redirect");
    const location = response.headers.get("location");
    if (location === null) return response;

    const next = parse(location, url);
    if (next.origin !== parse(url).origin) {
      for (const name of ["authorization", "proxy-authorization", "cookie"]) headers.delete(name);
    }
    if (response.status === 303 ? method !== "HEAD" : response.status < 303 && method === "POST") {
      [method, body] = ["GET", undefined];
      for (const name of ["type", "encoding", "language", "location"]) headers.delete(`content-${name}`);
    }
    url = next.href;
  }
}

/**
 * @param {string} method
 * @param {string} target
 * @param {Headers} headers
 * @param {Uint8Array} body
 */
function send(method, target, headers, body = new Uint8Array()) {
  const [url] = target.split("#");
  /** @type {import("./host.js").RawHeaders} */
  const raw = [...headers].map(([name, value]) => [name, toBytes(value, "a header")]);
  let reply;
  try {
    reply = host().fetch.send(method, url, raw, body);
  } catch (error) {
    throw new NoReply(`fetch failed: ${payloadOf(error)}`);
  }
  const options = { status: reply.status, headers: reply.headers.map(([name, value]) => [name, toText(value)]) };
  return Object.assign(new Response(reply.body, options), { url });
}

/**
 * @param {string} url
 * @param {string} [base]
 */
function parse(url, base) {
  try {
    return new URL(url, base);
  } catch (error) {
    // Not the URL itself, which may hold a secret.
    throw error instanceof TypeError ? new NoReply("fetch failed: the URL is malformed") : error;
  }
}
