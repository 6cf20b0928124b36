import { get } from "portcullis:auth/config@1.0.0";
import { reject, unavailable } from "portcullis:auth/verdict@1.0.0";

/**
 * May also be `async`, to use `fetch`.
 * @param {[string, Uint8Array][]} headers
 * @returns {import("portcullis:auth/types@1.0.0").Actor | undefined}
 */
export function authenticate(headers) {
  const sent = headers.find(([name]) => name === "x-api-key")?.[1];
  if (sent === undefined) return undefined;
  const key = get("key");
  const user = get("user");
  if (!key || user === undefined) {
    unavailable("set `key` and `user` in configs");
    return undefined;
  }
  if (!same(sent, new TextEncoder().encode(key))) {
    reject("wrong API key");
    return undefined;
  }
  return { kind: "user", id: user, attributes: [["via", "api-key"]] };
}

/**
 * Looks at every byte, so that the time taken does not show where they differ.
 * @param {Uint8Array} a
 * @param {Uint8Array} b
 * @returns {boolean}
 */
function same(a, b) {
  return a.length === b.length && a.reduce((difference, byte, at) => difference | (byte ^ b[at]), 0) === 0;
}
