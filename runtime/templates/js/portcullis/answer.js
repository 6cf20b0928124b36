// Turns what a guest returned or threw into what the host is told.
import { NoReply } from "./fetch.js";
import { Abstain, Reject, Unavailable } from "./index.js";
import { wrongType } from "./text.js";

/**
 * @typedef {object} Guest The exports of guest.js.
 * @property {import("./index.js").Authenticate} authenticate
 * @property {() => unknown} [init]
 *
 * @typedef {{kind: "user" | "service", id: string, attributes: [string, string][]}} RawActor
 * @typedef {{verdict: "abstain"} | {verdict: "reject" | "unavailable" | "failed", reason: string}} Refusal
 */

/**
 * @param {unknown} actor
 * @returns {RawActor | undefined}
 */
export function toRawActor(actor) {
  if (actor === undefined || actor === null) return undefined;
  if (!isRecord(actor)) throw wrongType("what `authenticate` returns", "a plain object or nothing", actor);
  for (const key in actor) {
    if (key !== "id" && key !== "kind" && key !== "attributes") {
      throw new TypeError(`an actor has \`id\`, \`kind\` and \`attributes\`, but no \`${key}\``);
    }
  }
  const { id, kind = "user", attributes } = actor;
  if (typeof id !== "string") throw wrongType("the actor's `id`", "a string", id);
  if (kind !== "user" && kind !== "service") throw new TypeError('the actor\'s `kind` must be "user" or "service"');
  const map = attributes ?? {};
  if (!isRecord(map)) throw wrongType("the actor's `attributes`", "a plain object", map);

  /** @type {[string, string][]} */
  const pairs = [];
  for (const name of Object.keys(map)) {
    const value = map[name];
    if (value === undefined || value === null) continue;
    if (Array.isArray(value)) for (const item of value) checkScalar(item, name);
    else checkScalar(value, name);
    pairs.push([text(name, "an attribute's name"), typeof value === "string" ? value : JSON.stringify(value)]);
  }
  return { kind, id: text(id, "the actor's `id`"), attributes: pairs };
}

/**
 * @param {unknown} error
 * @returns {Refusal}
 */
export function toRefusal(error) {
  if (error instanceof Abstain) return { verdict: "abstain" };
  const reason = messageOf(error);
  if (error instanceof Reject) return { verdict: "reject", reason };
  return { verdict: error instanceof Unavailable || error instanceof NoReply ? "unavailable" : "failed", reason };
}

/**
 * Why an actor is not accepted: a check that the guest began may have been meant to stop it.
 * @param {string} place the file and line of the call
 */
export function missingAwait(place) {
  return new Error(`the async call at ${place} is unfinished or was never awaited: is an \`await\` missing?`);
}

/**
 * On one line.
 * @param {unknown} error
 */
export function messageOf(error) {
  const message = error instanceof Error ? error.message || error.name : error;
  if (Object(message) === message) return "an object that is no Error was thrown";
  return String(message).slice(0, 1024).replaceAll("\r", " ").replaceAll("\n", " ").toWellFormed();
}

/**
 * @param {unknown} value
 * @param {string} name of the attribute
 */
function checkScalar(value, name) {
  if (typeof value === "string" ? value.isWellFormed() : typeof value === "boolean" || Number.isFinite(value)) return;
  const what = `the attribute \`${name}\``;
  if (typeof value === "string") text(value, what);
  throw wrongType(what, "a string, a finite number, a boolean or a list of those", value);
}

/**
 * A plain object. Another kind, such as a Map, may hold more than its properties show.
 * @param {unknown} value
 * @returns {value is Record<string, unknown>}
 */
function isRecord(value) {
  const prototype = Object.getPrototypeOf(value);
  return prototype === Object.prototype || prototype === null;
}

/**
 * Such a string comes from a client's bytes. Mending it could give two clients the same name.
 * @param {string} value
 * @param {string} what
 */
function text(value, what) {
  if (!value.isWellFormed()) throw new Reject(`${what} is not UTF-8`);
  return value;
}
