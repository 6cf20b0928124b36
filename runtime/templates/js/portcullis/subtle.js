// As much of `crypto.subtle` as the host's functions can do: hashes, HMAC, and checking signatures.
import { digest, equal, hmac, verifySignature } from "./index.js";
import { toBytes } from "./text.js";

/**
 * @typedef {import("./index.js").Data} Data
 * @typedef {{name: string, hash?: Algorithm, namedCurve?: string, saltLength?: number}} Parameters
 * @typedef {string | Parameters} Algorithm
 * @typedef {{name: string, hash?: {name: string}, namedCurve?: string, modulusLength?: number}} KeyAlgorithm
 */

/** The `kty` that a JWK has for each algorithm. */
const KEY_TYPES = { HMAC: "oct", "RSASSA-PKCS1-v1_5": "RSA", "RSA-PSS": "RSA", ECDSA: "EC", Ed25519: "OKP" };
/** @type {Record<string, {hash: string, size: number} | undefined>} `size` is that of a coordinate, in bytes. */
const CURVES = {
  "P-256": { hash: "SHA-256", size: 32 },
  "P-384": { hash: "SHA-384", size: 48 },
  "P-521": { hash: "SHA-512", size: 66 },
};
const HASHES = ["SHA-1", "SHA-256", "SHA-384", "SHA-512"];

/** @type {(key: CryptoKey) => Uint8Array | string} */
let materialOf;

export class CryptoKey {
  #material;
  static {
    materialOf = (key) => key.#material;
  }

  /**
   * @param {Uint8Array | string} material a secret, or a public key as a JWK or as PEM
   * @param {KeyAlgorithm} algorithm
   * @param {boolean} extractable
   * @param {string[]} usages
   */
  constructor(material, algorithm, extractable, usages) {
    this.#material = material;
    this.type = typeof material === "string" ? "public" : "secret";
    this.algorithm = algorithm;
    this.extractable = extractable;
    this.usages = [...usages];
  }

  get [Symbol.toStringTag]() {
    return "CryptoKey";
  }
}

export const subtle = {
  /**
   * @param {Algorithm} algorithm
   * @param {Data} data
   */
  async digest(algorithm, data) {
    return digest(hostHash(algorithm), data).buffer;
  },

  /**
   * @param {string} format
   * @param {Data | JsonWebKey} data
   * @param {Algorithm} parameters
   * @param {boolean} extractable
   * @param {string[]} usages
   */
  async importKey(format, data, parameters, extractable, usages) {
    const { hash, namedCurve } = parametersOf(parameters);
    const name = nameOf(parameters, Object.keys(KEY_TYPES));
    const kty = KEY_TYPES[/** @type {keyof typeof KEY_TYPES} */ (name)];
    /** @type {KeyAlgorithm} */
    const algorithm = { name };
    if (kty === "oct" || kty === "RSA") algorithm.hash = { name: nameOf(hash, HASHES) };
    if (kty === "EC") algorithm.namedCurve = nameOf(namedCurve, Object.keys(CURVES));
    const crv = kty === "OKP" ? name : algorithm.namedCurve;

    let material;
    if (format === "jwk") {
      const jwk = /** @type {JsonWebKey} */ (data);
      if (jwk.d !== undefined) throw unsupported("import a private key");
      if (jwk.kty !== kty || jwk.crv !== crv) throw new DOMException(`the key is not one for ${name}`, "DataError");
      if ((jwk.use ?? "sig") !== "sig" || usages.some((usage) => jwk.key_ops?.includes(usage) === false)) {
        throw new DOMException("the key is meant for another use", "DataError");
      }
      const { alg, n, e, x, y, k } = jwk;
      material = kty === "oct" ? fromBase64Url(k) : JSON.stringify({ kty, crv, alg, n, e, x, y });
      if (kty === "RSA") algorithm.modulusLength = bitLength(fromBase64Url(n));
    } else if (format === "spki" && kty !== "oct") {
      const der = toBytes(data, "the key");
      material = `-----BEGIN PUBLIC KEY-----\n${der.toBase64().replace(/.{1,64}/g, "$&\n")}-----END PUBLIC KEY-----\n`;
      if (kty === "RSA") algorithm.modulusLength = bitLength(modulusOf(der));
    } else if (format === "raw" && kty === "oct") {
      material = toBytes(data, "the key").slice();
    } else if (format === "raw" && kty === "OKP") {
      const x = toBytes(data, "the key").toBase64({ alphabet: "base64url", omitPadding: true });
      material = JSON.stringify({ kty, crv, x });
    } else {
      throw unsupported(`import a key for ${name} in the format ${format}`);
    }
    if (material.length === 0) throw new DOMException("the key is empty", "DataError");
    return new CryptoKey(material, algorithm, extractable, usages);
  },

  /**
   * @param {Algorithm} algorithm
   * @param {CryptoKey} key
   * @param {Data} data
   */
  async sign(algorithm, key, data) {
    const name = checkUse(algorithm, key, "sign");
    if (name !== "HMAC") throw unsupported(`sign with ${name}`);
    return hmac(hostHash(key.algorithm.hash), materialOf(key), data).buffer;
  },

  /**
   * @param {Algorithm} algorithm
   * @param {CryptoKey} key
   * @param {Data} signature
   * @param {Data} data
   */
  async verify(algorithm, key, signature, data) {
    const name = checkUse(algorithm, key, "verify");
    const material = materialOf(key);
    if (typeof material !== "string") return equal(hmac(hostHash(key.algorithm.hash), material, data), signature);
    if (name === "Ed25519") return verifySignature("EdDSA", material, data, signature);

    const parameters = parametersOf(algorithm);
    const curve = CURVES[key.algorithm.namedCurve ?? ""];
    const hash = nameOf(curve ? parameters.hash : key.algorithm.hash, HASHES);
    const bits = /** @type {1 | 256 | 384 | 512} */ (Number(hash.slice("SHA-".length)));
    if (bits === 1 || (curve && curve.hash !== hash)) throw unsupported(`verify with this key and ${hash}`);
    if (name === "RSA-PSS" && parameters.saltLength !== bits / 8) throw unsupported("use that length of salt");
    // The host would also take DER, which Web Crypto does not.
    if (curve && toBytes(signature, "the signature").length !== 2 * curve.size) return false;
    return verifySignature(`${curve ? "ES" : name === "RSA-PSS" ? "PS" : "RS"}${bits}`, material, data, signature);
  },
};

for (const name of "encrypt decrypt generateKey deriveKey deriveBits exportKey wrapKey unwrapKey".split(" ")) {
  Object.assign(subtle, { [name]: () => Promise.reject(unsupported(name)) });
}

/** @param {string} what */
function unsupported(what) {
  return new DOMException(
    `crypto.subtle cannot ${what} in a guest. It has digest, HMAC, and importKey and verify for public RSA, ECDSA ` +
      "and Ed25519 keys. Use verifyPassword for passwords, and a pure JavaScript package for anything else",
    "NotSupportedError",
  );
}

/**
 * @param {Algorithm | undefined} algorithm
 * @returns {Parameters}
 */
function parametersOf(algorithm = "") {
  return typeof algorithm === "string" ? { name: algorithm } : algorithm;
}

/**
 * @param {Algorithm | undefined} algorithm
 * @param {string[]} known
 */
function nameOf(algorithm, known) {
  const { name } = parametersOf(algorithm);
  const found = known.find((other) => other.toUpperCase() === name.toUpperCase());
  if (!found) throw unsupported(`use "${name}"`);
  return found;
}

/** @param {Algorithm | undefined} algorithm */
function hostHash(algorithm) {
  return /** @type {import("./index.js").Hash} */ (nameOf(algorithm, HASHES).replace("SHA-", "sha"));
}

/**
 * @param {Algorithm} algorithm
 * @param {CryptoKey} key
 * @param {string} usage
 */
function checkUse(algorithm, key, usage) {
  const name = nameOf(algorithm, Object.keys(KEY_TYPES));
  if (name === key.algorithm.name && key.usages.includes(usage)) return name;
  throw new DOMException(`the key was not imported to ${usage} with ${name}`, "InvalidAccessError");
}

function fromBase64Url(text = "") {
  return Uint8Array.fromBase64(text, { alphabet: "base64url" });
}

/** @param {Uint8Array} number big-endian */
function bitLength(number) {
  const first = number.findIndex((byte) => byte !== 0);
  return first < 0 ? 0 : (number.length - first) * 8 - (Math.clz32(number[first]) - 24);
}

/**
 * Packages refuse an RSA key whose size they are not told. This only finds the modulus; the host checks the key.
 * @param {Uint8Array} der SEQUENCE { SEQUENCE algorithm, BIT STRING { 0, SEQUENCE { INTEGER modulus, ... } } }
 */
function modulusOf(der) {
  let at = 0;
  /** Steps over a tag and its length, and returns the length. */
  const enter = (/** @type {number} */ tag) => {
    if (der[at++] !== tag) throw new DOMException("the key is not an RSA public key", "DataError");
    const first = der[at++];
    return first < 0x80 ? first : der.subarray(at, (at += first - 0x80)).reduce((sum, byte) => sum * 256 + byte, 0);
  };
  enter(0x30);
  const algorithmLength = enter(0x30);
  at += algorithmLength;
  enter(0x03);
  at += 1;
  enter(0x30);
  const length = enter(0x02);
  return der.subarray(at, at + length);
}
