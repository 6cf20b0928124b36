// Numbers and times as people read them.

const LOCALE = "en";
const short = new Intl.NumberFormat(LOCALE, { maximumSignificantDigits: 3 });
const compact = new Intl.NumberFormat(LOCALE, { notation: "compact", maximumSignificantDigits: 3 });
const relative = new Intl.RelativeTimeFormat(LOCALE);

/** @param {number} value */
export const count = (value) => (value < 100_000 ? value.toLocaleString(LOCALE) : compact.format(value));

/** @param {number} value */
export const fuel = (value) => compact.format(value);

/** @param {number} value */
export function micros(value) {
  if (value < 1000) return `${short.format(value)} µs`;
  return value < 1e6 ? `${short.format(value / 1000)} ms` : `${short.format(value / 1e6)} s`;
}

/** @param {number} value */
export function bytes(value) {
  const power = Math.min(3, Math.floor(Math.log2(Math.max(value, 1)) / 10));
  return `${short.format(value / 1024 ** power)} ${["B", "KiB", "MiB", "GiB"][power]}`;
}

/** @param {number} at Milliseconds since the epoch. */
export const date = (at) => new Date(at).toLocaleString(undefined, { dateStyle: "medium", timeStyle: "short" });

/** @param {number} at */
export function fromNow(at) {
  const minutes = (at - Date.now()) / 60_000;
  const distance = Math.abs(minutes);
  if (distance < 1) return minutes > 0.1 ? "within a minute" : "just now";
  if (distance < 59.5) return relative.format(Math.round(minutes), "minute");
  if (distance < 23.5 * 60) return relative.format(Math.round(minutes / 60), "hour");
  if (distance < 730 * 1440) return relative.format(Math.round(minutes / 1440), "day");
  return relative.format(Math.round(minutes / (365 * 1440)), "year");
}

/** @param {number} amount @param {string} noun */
export const plural = (amount, noun) => `${count(amount)} ${noun}${amount === 1 ? "" : "s"}`;

/** @param {string} text Such as `90d`. */
export function duration(text) {
  if (text === "NO_EXPIRY") return "Never";
  /** @type {Record<string, string>} */
  const units = { s: "second", m: "minute", h: "hour", d: "day" };
  const match = /^(\d+)([smhd])$/.exec(text);
  return `In ${match ? plural(Number(match[1]), units[match[2]]) : text}`;
}

/** The server's messages often start with a key, whose case matters; only the full stop is added. @param {unknown} error */
export const problem = (error) => String(error instanceof Error ? error.message : error).replace(/(?<=[^.!?\s])$/, ".");
