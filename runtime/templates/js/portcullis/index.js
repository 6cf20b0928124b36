// What a guest imports from "#portcullis". wit/authenticator.wit says what the host does for each function.
import { host, payloadOf } from "./host.js";
import { toBytes, toWellFormed, wrongType } from "./text.js";

/**
 * @typedef {import("./request.js").Request} Request
 * @typedef {import("./host.js").Hash} Hash
 * @typedef {string | ArrayBufferView | ArrayBuffer} Data A string counts as its UTF-8 bytes.
 * @typedef {string | number | boolean} Scalar
 */

/**
 * @typedef {object} Actor
 * @property {string} id
 * @property {"user" | "service"} [kind] By default, "user".
 * @property {Record<string, Scalar | readonly Scalar[] | null | undefined>} [attributes]
 *   A string goes as it is, null and undefined are left out, and the others go as JSON.
 */

/**
 * Returns an actor to accept the request, or nothing to leave it to the next entry.
 * @typedef {(request: Request) => Actor | null | void | Promise<Actor | null | void>} Authenticate
 */

/** Throw this if the credential is of your kind, and bad. The chain stops with 401. */
export class Reject extends Error {
  name = "Reject";
}

/** Throw this if you cannot tell. The chain moves on, and ends with 503 if no other entry accepts. */
export class Unavailable extends Error {
  name = "Unavailable";
}

/** Throwing this is the same as returning nothing. */
export class Abstain extends Error {
  name = "Abstain";
}

/** The entry's `configs`. A list or a map arrives as JSON. */
export const config = {
  /**
   * @param {string} key
   * @returns {string | undefined}
   */
  get(key) {
    return toWellFormed(key, "a config's key") === key ? (host().config.get(key) ?? undefined) : undefined;
  },

  /**
   * @param {string} key
   * @returns {string}
   * @throws {Unavailable} if it is missing or empty
   */
  require(key) {
    const value = config.get(key);
    if (!value) throw new Unavailable(`set \`${key}\` in configs`);
    return value;
  },

  /** @returns {string[]} */
  keys() {
    return host().config.keys();
  },
};

/**
 * @param {Hash} hash
 * @param {Data} data
 * @returns {Uint8Array<ArrayBuffer>} for text, call `toHex()` or `toBase64()` on it
 */
export function digest(hash, data) {
  return host().crypto.digest(known(hash), toBytes(data, "the data"));
}

/**
 * @param {Hash} hash
 * @param {Data} key
 * @param {Data} data
 * @returns {Uint8Array<ArrayBuffer>} for text, call `toHex()` or `toBase64()` on it
 */
export function hmac(hash, key, data) {
  return host().crypto.hmac(known(hash), toBytes(key, "the key"), toBytes(data, "the data"));
}

/**
 * Takes the same time whatever the two hold. Compare secrets with nothing else.
 * @param {Data} a
 * @param {Data} b
 * @returns {boolean}
 */
export function equal(a, b) {
  return host().crypto.equal(toBytes(a, "what `equal` compares"), toBytes(b, "what `equal` compares"));
}

/**
 * @param {`${"RS" | "PS" | "ES"}${256 | 384 | 512}` | "EdDSA"} algorithm
 * @param {string} key a public key, as a JWK or as PEM
 * @param {Data} message
 * @param {Data} signature
 * @returns {boolean}
 * @throws {Unavailable} if the key is malformed, or does not fit the algorithm
 */
export function verifySignature(algorithm, key, message, signature) {
  return orUnavailable("cannot check the signature", () =>
    host().crypto.verify(
      toWellFormed(algorithm, "the algorithm"),
      toWellFormed(key, "the key"),
      toBytes(message, "the message"),
      toBytes(signature, "the signature"),
    ),
  );
}

/**
 * @param {Data} password
 * @param {string} hash bcrypt or Argon2
 * @returns {boolean}
 * @throws {Unavailable} if the hash is malformed or too costly
 */
export function verifyPassword(password, hash) {
  return orUnavailable("cannot check the password", () =>
    host().crypto.verifyPassword(toBytes(password, "the password"), toWellFormed(hash, "the hash")),
  );
}

/**
 * Of all calls with this key within `seconds`, on all nodes, one gets true. Check the credential first.
 * @param {Data} key
 * @param {number} seconds
 * @returns {boolean}
 * @throws {Unavailable} if the host cannot tell
 */
export function firstUse(key, seconds) {
  if (!Number.isInteger(seconds) || seconds < 0 || seconds >= 2 ** 31) {
    throw new RangeError("`seconds` must be a whole number, from 1 second to 31 days");
  }
  return orUnavailable("cannot check for a replay", () => host().replay.firstUse(toBytes(key, "the key"), seconds));
}

/** As the `audience` of `verifyJwt`, leaves `aud` unchecked. */
export const ANY_AUDIENCE = Symbol("any audience");

/**
 * Checks a token's signature, `iss`, `aud`, `exp` and `nbf`.
 * @param {string} token
 * @param {object} rules
 * @param {string} rules.keys the URL of a key set, or the keys themselves: a key set, a JWK or PEM
 * @param {string | readonly string[]} rules.issuer
 * @param {string | readonly string[] | typeof ANY_AUDIENCE} rules.audience
 * @returns {Record<string, any>} its claims
 * @throws {Abstain} if it is no JWT, or one of another issuer
 * @throws {Reject} if it has expired or is invalid
 * @throws {Unavailable} if the keys cannot be fetched or read
 */
export function verifyJwt(token, { keys, issuer, audience }) {
  const rules = {
    keys: toWellFormed(keys, "`keys`"),
    issuers: oneOrMore(issuer, "`issuer`"),
    audiences: audience === ANY_AUDIENCE ? [] : oneOrMore(audience, "`audience`, unless it is ANY_AUDIENCE,"),
  };
  try {
    return JSON.parse(host().jwt.verify(toWellFormed(token, "the token"), rules));
  } catch (error) {
    const { tag, val } = /** @type {{tag: string, val?: string}} */ (payloadOf(error));
    if (tag === "foreign") throw new Abstain("the token is no JWT, or one of another issuer");
    if (tag === "expired") throw new Reject("the token has expired");
    throw tag === "invalid" ? new Reject(val) : new Unavailable(val);
  }
}

/**
 * @param {unknown} names
 * @param {string} what
 */
function oneOrMore(names, what) {
  if (typeof names === "string") return [names.toWellFormed()];
  if (!Array.isArray(names)) throw wrongType(what, "a string or a list of strings", names);
  if (names.length === 0) throw new TypeError(`${what} must not be an empty list`);
  return Array.from(names, (name) => toWellFormed(name, `each item of ${what}`));
}

/** @param {Hash} hash */
function known(hash) {
  if (["sha1", "sha256", "sha384", "sha512"].includes(hash)) return hash;
  throw new TypeError('the hash must be "sha1", "sha256", "sha384" or "sha512"');
}

/**
 * @param {string} context
 * @param {() => boolean} ask
 */
function orUnavailable(context, ask) {
  try {
    return ask();
  } catch (error) {
    throw new Unavailable(`${context}: ${payloadOf(error)}`);
  }
}
