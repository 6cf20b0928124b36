// The way to the host: the real one in a built guest, and the fake one in a test.

/**
 * @typedef {[string, Uint8Array][]} RawHeaders
 * @typedef {"sha1" | "sha256" | "sha384" | "sha512"} Hash
 * @typedef {{der: Uint8Array, subject: string, uris: string[], dnsNames: string[]}} Certificate
 * @typedef {{keys: string, issuers: string[], audiences: string[]}} RawRules
 * @typedef {{status: number, headers: RawHeaders, body: Uint8Array}} RawReply
 */

/**
 * The imports of wit/authenticator.wit. A `result`'s error is thrown, as the `payload` of an Error.
 * An argument of the wrong type, or a string with a lone surrogate, traps without a reason: check first.
 * @typedef {object} Host
 * @property {{get(key: string): string | null, keys(): string[]}} config
 * @property {Record<"method" | "authority" | "pathWithQuery", () => string | null>} request
 * @property {{clientAddress(): string | null, clientCertificate(): Certificate | null}} connection
 * @property {{
 *   digest(hash: Hash, data: Uint8Array): Uint8Array<ArrayBuffer>,
 *   hmac(hash: Hash, key: Uint8Array, data: Uint8Array): Uint8Array<ArrayBuffer>,
 *   equal(a: Uint8Array, b: Uint8Array): boolean,
 *   verify(algorithm: string, key: string, message: Uint8Array, signature: Uint8Array): boolean,
 *   verifyPassword(password: Uint8Array, hash: string): boolean,
 * }} crypto
 * @property {{verify(token: string, rules: RawRules): string}} jwt
 * @property {{send(method: string, url: string, headers: RawHeaders, body: Uint8Array): RawReply}} fetch
 * @property {{firstUse(key: Uint8Array, seconds: number): boolean}} replay
 */

/** @type {() => Host | undefined} */
let find = () => undefined;

/** @param {() => Host | undefined} current gives the host of the call that is running, if one is */
export function connect(current) {
  find = current;
}

/** @returns {Host} */
export function host() {
  const found = find();
  if (found) return found;
  throw new Error(
    "configs, random numbers and the host's functions work only inside `authenticate` and `init`: " +
      "top-level code runs once, during the build",
  );
}

/**
 * The error value that a host function threw. Any other exception is thrown on.
 * @param {unknown} error
 * @returns {unknown}
 */
export function payloadOf(error) {
  if (error instanceof Error && "payload" in error) return error.payload;
  throw error;
}
