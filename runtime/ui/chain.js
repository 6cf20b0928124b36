// The chain in order, with live figures.

import { api } from "./api.js";
import { badge, button, fill, h, heading, rescueFocus } from "./dom.js";
import * as format from "./format.js";
import { chooseFile, dropZone, uploadDialog } from "./upload.js";

/** @import { Entry } from "./api.js" */

const REFRESH_MS = 2000;

/** @type {Record<string, string>} */
const PURPOSES = {
  system: "The system's id and secret",
  token: "Access tokens and sessions",
  oidc: "JWTs from an outside issuer",
  ldap: "Passwords, against a directory",
  anonymous: "Requests with no credential",
  wasm: "Sees every header",
  broken: "Open it to see why",
};

/** @type {Record<string, string>} */
export const OUTCOMES = {
  accept: "Accepted",
  abstain: "Abstained",
  reject: "Rejected",
  unavailable: "Unavailable",
  failed: "Failed",
};

/** @param {string} name */
export const guestAddress = (name) => `#/chain/${encodeURIComponent(name)}`;

/** @param {string} label @param {string} value */
const figure = (label, value, tone = "") => h("div", tone, h("dt", {}, label), h("dd", {}, value));

/** @param {Entry} entry */
export function figures({ counts, meanMicros, meanFuel, peakMemory, cacheHits, shadow, shadowAgreed, shadowDiffered }) {
  const share = (/** @type {string} */ outcome) => {
    const part = h("span", outcome);
    part.style.flexGrow = String(counts[outcome]);
    return part;
  };
  const tally = (/** @type {string} */ outcome) =>
    figure(OUTCOMES[outcome], format.count(counts[outcome]), counts[outcome] ? outcome : "zero");
  const notes = [
    counts.failed > 0 && badge(`${format.count(counts.failed)} failed`, "failed"),
    counts.unavailable > 0 && badge(`${format.count(counts.unavailable)} unavailable`, "unavailable"),
    shadow && h("span", {}, `Agreed ${format.count(shadowAgreed)}, differed ${format.count(shadowDiffered)}`),
    cacheHits > 0 && h("span", {}, `${format.count(cacheHits)} from cache`),
    peakMemory > 0 && h("span", {}, `${format.bytes(peakMemory)} peak memory`),
  ];
  return [
    h(
      "dl",
      {},
      ["accept", "abstain", "reject"].map(tally),
      meanMicros === null ? figure("Latency", "–", "zero") : figure("Latency", format.micros(meanMicros)),
      meanFuel ? figure("Fuel", format.fuel(meanFuel)) : figure("Fuel", "–", "zero"),
    ),
    h(
      "div",
      { class: "shares", "aria-hidden": "true" },
      Object.keys(OUTCOMES)
        .filter((key) => counts[key])
        .map(share),
    ),
    notes.some(Boolean) && h("p", "notes hint", notes),
  ];
}

/**
 * Draws the chain now and every few seconds, until `signal` fires. Only the first failure is thrown.
 * @param {AbortSignal} signal @param {(entries: Entry[]) => void} draw
 */
export async function watchChain(signal, draw) {
  const status = h("span", { class: "live", role: "status" }, "Live");
  const refresh = async () => draw((await api("GET", "/chain")).entries);
  const tick = async () => {
    if (signal.aborted) return;
    const fresh =
      document.hidden ||
      (await refresh().then(
        () => true,
        () => false,
      ));
    // Set only on a change, or a screen reader would repeat it.
    if (fresh === status.classList.contains("stale")) {
      status.classList.toggle("stale", !fresh);
      status.textContent = fresh ? "Live" : "Out of date; trying again";
    }
    setTimeout(tick, REFRESH_MS);
  };
  await refresh();
  setTimeout(tick, REFRESH_MS);
  return status;
}

/** @param {Entry} entry */
function identity({ name, type, uploaded, shadow, headers }) {
  const native = type === "system" || type === "token";
  const sees = type === "wasm" && headers.length > 0;
  return h(
    "div",
    "identity",
    h(
      "div",
      "row wrap",
      h("h2", {}, uploaded ? h("a", { href: guestAddress(name) }, name) : name),
      type === "broken" ? badge("Did not load", "bad") : type !== name && badge(type),
      native && badge("built in"),
      uploaded && badge("uploaded", "accent"),
      shadow && badge("shadow", "warn"),
    ),
    h("p", "hint", sees ? ["Sees ", h("code", {}, headers.join(", "))] : PURPOSES[type]),
  );
}

/** @param {import("./main.js").Visit} visit */
export async function chainPage({ root, signal }) {
  const list = h("ol", { class: "chain", "aria-label": "Entries" });
  let drawn = "";
  /** @param {Entry[]} entries */
  function draw(entries) {
    // The rows stay while only figures change, so that a link keeps the focus.
    const shape = JSON.stringify(entries.map((it) => [it.name, it.type, it.uploaded, it.shadow, it.headers]));
    if (shape !== drawn) {
      const row = (/** @type {Entry} */ entry, /** @type {number} */ index) =>
        h(
          "li",
          { class: entry.shadow ? "shadow" : "", "aria-label": entry.name },
          h("span", "node", String(index + 1)),
          h("div", "card entry", identity(entry), h("div", "figures")),
        );
      fill(list, entries.map(row));
      if (drawn) rescueFocus();
      drawn = shape;
    }
    list.querySelectorAll(".figures").forEach((slot, index) => fill(slot, figures(entries[index])));
  }
  /** @param {File} file */
  async function upload(file) {
    const version = await uploadDialog(file, null);
    if (version && !signal.aborted) location.hash = guestAddress(version.name);
  }

  const status = await watchChain(signal, draw);
  if (signal.aborted) return;
  fill(
    root,
    heading(
      "Chain",
      "A request goes down these entries until one accepts or rejects it.",
      status,
      button("Upload guest", () => chooseFile(upload), { kind: "primary", icon: "upload" }),
    ),
    list,
    dropZone("Drop a .wasm file here to add a guest", signal, upload),
    h("p", "hint", "Figures are this node's, since it started. Latency and fuel are means."),
  );
}
