// Makes a version of a guest: takes a file, edits the settings, and sends them.

import { api, guestPath, putGuest } from "./api.js";
import { VERBATIM, button, dialog, field, fill, h, icon, toast } from "./dom.js";
import * as format from "./format.js";

/** @import { Settings, Version } from "./api.js" */

/**
 * @typedef {object} Setting
 * @property {string} key Dotted, for one inside `limits`.
 * @property {string} label
 * @property {string} fallback What holds when it is not set.
 * @property {"list" | "number" | "flag" | "json" | string[]} [kind] Text, unless given.
 * @property {string} [hint]
 * @property {boolean} [basic] Shown without opening "More settings".
 */

/** @type {Setting[]} */
export const SETTINGS = [
  {
    key: "headers",
    label: "Headers",
    fallback: "all",
    kind: "list",
    basic: true,
    hint: "It sees only these. Separate with commas.",
  },
  {
    key: "position",
    label: "Position",
    fallback: "0",
    kind: "number",
    basic: true,
    hint: "Among uploads, lower runs first.",
  },
  {
    key: "shadow",
    label: "Shadow",
    fallback: "no",
    kind: "flag",
    basic: true,
    hint: "Run it and count its answers, but never let it decide.",
  },
  { key: "actors", label: "Actors", fallback: "any", kind: "list", hint: "The ids it may return, such as svc-*." },
  { key: "allowHosts", label: "Allowed hosts", fallback: "none", kind: "list", hint: "The origins it may call." },
  { key: "limits.fuel", label: "Fuel limit", fallback: "50000000", kind: "number" },
  { key: "limits.memory", label: "Memory limit", fallback: "64MiB" },
  { key: "limits.timeout", label: "Timeout", fallback: "1s" },
  { key: "limits.concurrency", label: "Concurrency", fallback: "64", kind: "number" },
  { key: "isolation", label: "Isolation", fallback: "request", kind: ["request", "reuse"] },
  { key: "onFailure", label: "On failure", fallback: "abstain", kind: ["abstain", "reject"] },
  { key: "cache", label: "Cache", fallback: "auto", hint: "auto, off, or a duration such as 30s." },
  {
    key: "attributeHeaders",
    label: "Attribute headers",
    fallback: "none",
    kind: "json",
    hint: 'JSON: {"team": "x-team"}',
  },
  {
    key: "privileged",
    label: "Privileged",
    fallback: "no",
    kind: "flag",
    hint: "Let policies apply to its actors on this API.",
  },
];

/** @param {Settings} settings @param {string} key @returns {any} */
export const valueOf = (settings, key) => key.split(".").reduce((within, part) => within?.[part], settings);

/** Settings are stored as written, and the server reads all of these as true. @param {unknown} value */
export const isOn = (value) => /^(true|yes|on|1)$/i.test(String(value).trim());

/** @param {unknown} value */
export function asText(value) {
  // Joined by commas, an empty list would read as "not set", and an LDAP name as several ids.
  if (Array.isArray(value) && value.length && !value.some((item) => /[,=]|^\[/.test(item))) return value.join(", ");
  return value && typeof value === "object" ? JSON.stringify(value) : String(value ?? "");
}

/** The value for a merge patch, in which null removes. @param {Setting} setting @param {string} text @param {any} before */
function parse({ kind, label }, text, before) {
  if (!text) return null;
  if (kind === "list" && !text.startsWith("[")) {
    // The server tells an LDAP name from a list of ids.
    if (text.includes("=")) return text;
    return text
      .split(",")
      .map((item) => item.trim())
      .filter(Boolean);
  }
  if (kind === "number") return Number(text);
  if (kind !== "json" && kind !== "list") return text;
  try {
    if (kind === "list") return JSON.parse(text);
    return { ...Object.fromEntries(Object.keys(before ?? {}).map((key) => [key, null])), ...JSON.parse(text) };
  } catch {
    throw new Error(`${label}: this is not valid JSON.`);
  }
}

/** @param {Setting} setting @param {any} before @returns {{element: HTMLElement, change: () => unknown}} */
function control(setting, before) {
  const { kind, label, fallback, hint } = setting;
  if (kind === "flag") {
    const was = isOn(before);
    const box = h("input", { type: "checkbox", checked: was });
    const element = field(label, box, hint);
    element.classList.add("flag");
    return { element, change: () => (box.checked === was ? undefined : box.checked) };
  }
  const input = Array.isArray(kind)
    ? h(
        "select",
        {},
        kind.map((value) => h("option", { selected: value === before }, value)),
      )
    : h("input", {
        ...VERBATIM,
        type: kind === "number" ? "number" : "text",
        placeholder: fallback,
        value: asText(before),
      });
  const initial = input.value;
  const change = () => (input.value === initial ? undefined : parse(setting, input.value.trim(), before));
  return { element: field(label, input, hint), change };
}

/** The server never returns the values, so one that is left blank stays as it is. @param {string[]} keys */
function configsEditor(keys) {
  /** @type {Set<{key: HTMLInputElement, value: HTMLTextAreaElement}>} */
  const rows = new Set();
  const list = h("div", "stack tight");
  const add = button("Add value", () => addRow().key.focus(), { kind: "small", icon: "plus" });
  /** @param {string} [stored] */
  function addRow(stored) {
    const known = stored !== undefined;
    const key = h("input", { ...VERBATIM, "aria-label": "Key", placeholder: "Key", value: stored, readonly: known });
    const label = known ? `Value of ${stored}` : "Value";
    const value = h("textarea", {
      ...VERBATIM,
      "aria-label": label,
      placeholder: known ? "Unchanged" : "Value",
      rows: 1,
    });
    const row = { key, value };
    const remove = () => {
      rows.delete(row);
      element.remove();
      add.focus();
    };
    const cross = button("", remove, { kind: "quiet", icon: "cross", label: `Remove ${stored ?? "this value"}` });
    const element = h("div", "pair", key, value, cross);
    rows.add(row);
    list.append(element);
    return row;
  }
  for (const key of keys) addRow(key);
  if (!keys.length) addRow();

  function changes() {
    /** @type {Map<string, string?>} */
    const patch = new Map(keys.map((key) => [key, null]));
    const seen = new Set();
    for (const { key, value } of rows) {
      const name = key.readOnly ? key.value : key.value.trim();
      if (!name && !value.value && !key.readOnly) continue;
      if (!name || seen.has(name)) throw new Error("Configs: each value needs a key of its own.");
      seen.add(name);
      if (key.readOnly && !value.value) patch.delete(name);
      else patch.set(name, value.value);
    }
    return patch.size ? Object.fromEntries(patch) : undefined;
  }
  const hint = h("p", "hint", "What the guest reads. Values are stored, and never shown again.");
  return { element: h("fieldset", "stack tight", h("legend", {}, "Configs"), hint, list, h("div", {}, add)), changes };
}

/** Yields only what was changed, as a merge patch. @param {Version} [live] */
function settingsForm(live) {
  const controls = SETTINGS.map((it) => ({ ...it, ...control(it, valueOf(live?.settings ?? {}, it.key)) }));
  const grid = (/** @type {boolean} */ basic) =>
    h(
      "div",
      "grid",
      controls.filter((it) => !!it.basic === basic).map((it) => it.element),
    );
  const configs = configsEditor(live?.configKeys ?? []);
  const more = h("details", {}, h("summary", {}, "More settings"), grid(false));
  // A browser cannot point at an invalid field that is folded away.
  more.addEventListener("invalid", () => (more.open = true), true);
  function patch() {
    /** @type {Settings} */
    const patch = {};
    for (const [key, value] of [...controls.map((it) => [it.key, it.change()]), ["configs", configs.changes()]]) {
      if (value === undefined) continue;
      const [outer, inner] = String(key).split(".");
      patch[outer] = inner ? { ...patch[outer], [inner]: value } : value;
    }
    return patch;
  }
  return { element: h("div", "stack", grid(true), configs.element, more), patch };
}

/** @param {Version} live @returns {Promise<Version | undefined>} */
export async function settingsDialog(live) {
  const form = settingsForm(live);
  const submit = async () => {
    const patch = form.patch();
    return Object.keys(patch).length ? api("PATCH", guestPath(live.name), patch) : undefined;
  };
  return announce(
    await dialog({ title: `Settings of ${live.name}`, body: [form.element], action: "Save", submit, wide: true }),
  );
}

/** @param {Version | undefined} version */
export function announce(version) {
  if (version) toast(`Version ${version.version} of ${version.name} is live.`);
  return version;
}

function progressMeter() {
  const bar = h("progress", { "aria-label": "Upload" });
  const [phase, detail] = [h("span", { class: "grow", role: "status" }), h("span", "hint")];
  const element = h("div", { class: "stack tight", hidden: true }, h("div", "row", phase, detail), bar);
  let clock = 0;
  /** @param {number} fraction */
  function update(fraction) {
    if (fraction < 1) {
      bar.value = fraction;
      if (!fraction) phase.textContent = "Uploading…";
      detail.textContent = `${Math.floor(fraction * 100)}%`;
    } else if (!clock) {
      const since = Date.now();
      bar.removeAttribute("value");
      phase.textContent = "Compiling and checking. A large guest can take minutes.";
      detail.textContent = "";
      clock = setInterval(() => (detail.textContent = `${Math.round((Date.now() - since) / 1000)} s`), 1000);
    }
  }
  /** @template T @param {(onProgress: typeof update) => Promise<T>} work */
  async function during(work) {
    element.hidden = false;
    element.scrollIntoView({ block: "nearest" });
    update(0);
    try {
      return await work(update);
    } finally {
      clearInterval(clock);
      clock = 0;
      element.hidden = true;
    }
  }
  return { element, during };
}

/** @param {File} file @param {string?} fixedName @returns {Promise<Version | undefined>} */
export async function uploadDialog(file, fixedName) {
  /** @type {Version[]} */
  let guests;
  try {
    ({ guests } = await api("GET", "/guests"));
  } catch (error) {
    return void toast(format.problem(error), "bad");
  }
  const suggested = fixedName ?? file.name.replace(/\.wasm$/i, "").replace(/[^\w-]+/g, "-");
  const name = h("input", { ...VERBATIM, required: true, value: suggested, readonly: fixedName !== null });
  const [effect, slot, blank, meter] = [h("span"), h("div"), settingsForm(), progressMeter()];
  let form = blank;
  // A name that is taken makes a new version, so the form has to start from that guest's settings.
  const follow = () => {
    const live = guests.find((guest) => guest.name === name.value.trim());
    effect.textContent = live
      ? `Replaces version ${live.version}, which stays for rollback.`
      : "A new entry in the chain.";
    form = live ? settingsForm(live) : blank;
    fill(slot, form.element);
  };
  name.addEventListener("input", follow);
  follow();
  const about = h(
    "div",
    "row",
    icon("upload"),
    h("strong", "clip grow", file.name),
    h("span", "hint", format.bytes(file.size)),
  );
  const submit = () => meter.during((onProgress) => putGuest(name.value.trim(), file, form.patch(), onProgress));
  const body = [h("div", "notice stack tight", about, meter.element), field("Name", name, effect), slot];
  return announce(await dialog({ title: "Upload a guest", body, action: "Upload", submit, wide: true }));
}

/** @param {(file: File) => unknown} take */
export function chooseFile(take) {
  const input = h("input", { type: "file", accept: ".wasm,application/wasm" });
  input.addEventListener("change", () => input.files?.[0] && take(input.files[0]));
  input.click();
}

/**
 * A drop anywhere on the page counts, since a browser would otherwise leave the page to open the file.
 * @param {string} invitation @param {AbortSignal} signal @param {(file: File) => unknown} take
 */
export function dropZone(invitation, signal, take) {
  const text = h("span", {}, h("strong", {}, invitation), h("span", "muted", ", or choose one"));
  const zone = h("button", { type: "button", class: "drop", onclick: () => chooseFile(take) }, icon("upload"), text);
  /** @param {DragEvent} event */
  function onDrag(event) {
    if (!event.dataTransfer?.types.includes("Files")) return;
    event.preventDefault();
    if (document.querySelector("dialog")) return;
    zone.classList.toggle("over", event.type === "dragover");
    if (event.type !== "drop") return;
    const { files } = event.dataTransfer;
    if (files.length === 1) take(files[0]);
    else toast("Drop one file at a time.", "bad");
  }
  for (const type of /** @type {const} */ (["dragover", "dragleave", "drop"]))
    addEventListener(type, onDrag, { signal });
  return zone;
}
