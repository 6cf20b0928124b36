// UTF-8. It goes through the engine's own codecs, because a loop over bytes takes many times the fuel.

/** One character of UTF-8 beyond ASCII, where each byte is a character of the string. */
const WHOLE =
  /[\xc2-\xdf][\x80-\xbf]|(?:\xe0[\xa0-\xbf]|\xed[\x80-\x9f]|[\xe1-\xec\xee\xef][\x80-\xbf])[\x80-\xbf]/.source +
  /|(?:\xf0[\x90-\xbf]|\xf4[\x80-\x8f]|[\xf1-\xf3][\x80-\xbf])[\x80-\xbf]{2}/.source;
/** The bytes that one replacement character stands for: a character that breaks off, or a stray byte. */
const BROKEN =
  /\xe0[\xa0-\xbf]|\xed[\x80-\x9f]|[\xe1-\xec\xee\xef][\x80-\xbf]/.source +
  /|(?:\xf0[\x90-\xbf]|\xf4[\x80-\x8f]|[\xf1-\xf3][\x80-\xbf])[\x80-\xbf]?|[\x80-\xff]/.source;
const WHOLE_OR_BROKEN = new RegExp(`(${WHOLE})|${BROKEN}`, "g");

/** The most bytes that are checked for ASCII in one step. */
const BLOCK = 256;

/** @param {Uint8Array} bytes */
const toBinary = (bytes) => atob(bytes.toBase64());
/** @param {string} binary */
const fromBinary = (binary) => Uint8Array.fromBase64(btoa(binary));
/** @param {string} text */
const encode = (text) => unescape(encodeURIComponent(text));
/** @param {string} binary */
const decodeAll = (binary) => binary && decodeURIComponent(escape(binary));

/**
 * Blocks of ASCII need no decoding, which saves three quarters of the fuel. No character reaches into one.
 * @param {Uint8Array} bytes
 * @returns {string | undefined} undefined if they are not UTF-8
 */
function decode(bytes) {
  const binary = toBinary(bytes);
  try {
    if (bytes.length <= BLOCK) return Reflect.apply(Math.max, null, bytes) < 0x80 ? binary : decodeAll(binary);
    const words = new Int32Array(Math.ceil(bytes.length / BLOCK) * (BLOCK / 4));
    new Uint8Array(words.buffer).set(bytes);
    let [text, done] = ["", 0];
    for (let start = 0; start < bytes.length; start += BLOCK) {
      let bits = 0;
      for (let at = start >> 2, end = (start + BLOCK) >> 2; at < end; at += 4) {
        bits |= words[at] | words[at + 1] | words[at + 2] | words[at + 3];
      }
      if (bits & 0x80808080) continue;
      text += decodeAll(binary.slice(done, start)) + binary.slice(start, (done = start + BLOCK));
    }
    return text + decodeAll(binary.slice(done));
  } catch (error) {
    if (error instanceof URIError) return undefined;
    throw error;
  }
}

/**
 * Loses nothing: if the bytes are not UTF-8, those from 0x80 up become the lone surrogates from U+DC80 up.
 * No text equals such a string, and `toBytes` turns it back.
 * @param {Uint8Array} bytes
 * @returns {string}
 */
export function toText(bytes) {
  const text = decode(bytes);
  if (text !== undefined) return text;
  const escaped = escape(toBinary(bytes));
  return unescape([..."89ABCDEF"].reduce((all, digit) => all.replaceAll(`%${digit}`, `%uDC${digit}`), escaped));
}

/**
 * @param {unknown} data a string or bytes
 * @param {string} what names it in an error
 * @returns {Uint8Array}
 */
export function toBytes(data, what) {
  if (typeof data === "string" && data.isWellFormed()) return fromBinary(encode(data));
  if (ArrayBuffer.isView(data)) return new Uint8Array(data.buffer, data.byteOffset, data.byteLength);
  if (data instanceof ArrayBuffer) return new Uint8Array(data);
  if (typeof data !== "string") throw wrongType(what, "a string or bytes", data);
  // The split leaves the runs that stand for raw bytes at the odd places.
  const parts = data.split(/([\udc80-\udcff]+)/u);
  const binary = parts.map((part, at) =>
    at % 2 ? unescape(escape(part).replaceAll("%uDC", "%")) : encode(part.toWellFormed()),
  );
  return fromBinary(binary.join(""));
}

/**
 * A string's own `trim` also takes Unicode's white space, and so would make different credentials equal.
 * @param {string} text
 * @param {string} characters
 */
export function trim(text, characters) {
  let start = 0;
  let end = text.length;
  while (start < end && characters.includes(text[start])) start++;
  while (start < end && characters.includes(text[end - 1])) end--;
  return text.slice(start, end);
}

/**
 * A string that the host can take.
 * @param {unknown} value
 * @param {string} what names it in an error
 */
export function toWellFormed(value, what) {
  if (typeof value !== "string") throw wrongType(what, "a string", value);
  return value.toWellFormed();
}

/**
 * Names the type and never the value, which may be a secret.
 * @param {string} what
 * @param {string} expected
 * @param {unknown} value
 */
export function wrongType(what, expected, value) {
  let type = value === null ? "null" : typeof value;
  if (type === "object") type = Object.getPrototypeOf(value)?.constructor?.name ?? type;
  if (value instanceof Promise) type = "a Promise: is an `await` missing?";
  return new TypeError(`${what} must be ${expected}, not ${type}`);
}

export class TextEncoder {
  encoding = "utf-8";

  encode(text = "") {
    return fromBinary(encode(String(text).toWellFormed()));
  }
}

export class TextDecoder {
  encoding = "utf-8";

  constructor(label = "utf-8", { fatal = false, ignoreBOM = false } = {}) {
    if (!/^\s*utf-?8\s*$/i.test(label)) throw new RangeError(`TextDecoder knows only UTF-8, not ${label}`);
    this.fatal = fatal;
    this.ignoreBOM = ignoreBOM;
  }

  /** @param {ArrayBufferView | ArrayBuffer} input */
  decode(input = new Uint8Array(), { stream = false } = {}) {
    if (stream) throw new TypeError("TextDecoder cannot stream: join the bytes first");
    const bytes = toBytes(input, "the input");
    let text = decode(bytes);
    if (text === undefined && this.fatal) throw new TypeError("the bytes are not UTF-8");
    text ??= decodeAll(toBinary(bytes).replace(WHOLE_OR_BROKEN, (_, whole) => whole ?? "\xef\xbf\xbd"));
    return text[0] === "\ufeff" && !this.ignoreBOM ? text.slice(1) : text;
  }
}
