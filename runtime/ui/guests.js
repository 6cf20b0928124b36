// One uploaded guest: its figures, settings and versions.

import { ApiError, api, guestPath } from "./api.js";
import { figures, watchChain } from "./chain.js";
import * as dom from "./dom.js";
import { badge, button, fill, h } from "./dom.js";
import * as format from "./format.js";
import {
  SETTINGS,
  announce,
  asText,
  chooseFile,
  dropZone,
  isOn,
  settingsDialog,
  uploadDialog,
  valueOf,
} from "./upload.js";

/** @import { Version } from "./api.js" */

/** @param {string} title @param {dom.Child} extra @param {Node} content */
const section = (title, extra, content) =>
  h("section", { class: "card", "aria-label": title }, h("header", "row", h("h2", "grow", title), extra), content);

/** @param {Version} version */
const isShadow = ({ settings }) => isOn(settings.shadow);

/** @param {Version} live */
function settingsList({ settings, configKeys }) {
  const items = SETTINGS.map(({ key, label, fallback, kind }) => {
    const value = asText(valueOf(settings, key));
    // An empty `actors` is not the default: it allows nobody.
    const nobody = key === "actors" && settings.actors != null && ["", "[]"].includes(value);
    const text = kind === "flag" ? isOn(value) && "yes" : nobody ? "none" : value;
    return h("div", {}, h("dt", {}, label), h("dd", text ? "" : "muted", text || fallback));
  });
  const keys = configKeys.length ? configKeys.map((key) => h("code", {}, key)) : h("span", "muted", "none");
  return h("dl", "settings padded", items, h("div", "whole", h("dt", {}, "Config keys"), h("dd", "row wrap", keys)));
}

/** What sets a version apart from the one numbered before it. @param {Version} version @param {Version} [before] */
function difference(version, before) {
  if (!before) return version.version === 1 ? "First upload" : "Oldest kept";
  const differs = (/** @type {{key: string}} */ { key }) =>
    asText(valueOf(version.settings, key)) !== asText(valueOf(before.settings, key));
  const changed = [
    version.digest !== before.digest && "component",
    ...SETTINGS.filter(differs).map(({ key }) => key),
    String(version.configKeys) !== String(before.configKeys) && "configs",
  ].filter(Boolean);
  return changed.length ? `Changed ${changed.join(", ")}` : "Same, but perhaps for config values";
}

/** @param {Version} live @returns {Promise<Version | undefined>} */
async function toggleShadow(live) {
  const shadow = !isShadow(live);
  const consequence = shadow
    ? "It still runs and is counted, but decides nothing. Clients that depend on it are refused."
    : "From now on it accepts and rejects real requests.";
  const version = await dom.dialog({
    title: shadow ? `Run ${live.name} in shadow?` : `Let ${live.name} decide?`,
    body: [h("p", "muted", consequence)],
    action: shadow ? "Run in shadow" : "Let it decide",
    submit: () => api("PATCH", guestPath(live.name), { shadow }),
  });
  return announce(version);
}

/** @param {Version} target @returns {Promise<Version | undefined>} */
async function restore({ name, version }) {
  const restored = await dom.dialog({
    title: `Make version ${version} live?`,
    body: [h("p", "muted", "Its component, settings and configs take over at once. The other versions are kept.")],
    action: "Make live",
    submit: () => api("POST", `${guestPath(name)}/rollback`, { version }),
  });
  return announce(restored);
}

/** @param {string} name */
async function remove(name) {
  const consequence = "It leaves the chain, and all its versions and configs are deleted. This cannot be undone.";
  if (!(await dom.confirmed(`Remove ${name}?`, consequence, "Remove", () => api("DELETE", guestPath(name))))) return;
  dom.toast(`${name} is removed.`);
  location.replace("#/chain");
}

/** @param {import("./main.js").Visit} visit */
export async function guestPage({ root, item: name, signal }) {
  const back = dom.backLink("#/chain", "Whole chain");
  const numbers = h("div", "figures padded");
  const status = await watchChain(signal, (entries) => {
    const entry = entries.find((entry) => entry.uploaded && entry.name === name);
    fill(numbers, entry ? figures(entry) : h("p", "muted", "It is not in this node's chain."));
  });
  /** @param {Promise<Version | undefined>} change */
  const after = async (change) => (await change) && draw();
  const upload = (/** @type {File} */ file) => after(uploadDialog(file, name));
  const zone = dropZone("Drop a .wasm file here to make a new version", signal, upload);

  /** @param {Version[]} versions Newest first. */
  function content(versions) {
    const live = versions.find((version) => version.live) ?? versions[0];
    /** @param {Version} it */
    const action = (it) => {
      const [text, label] = it.version < live.version ? ["Roll back", "Roll back to"] : ["Restore", "Restore"];
      return button(text, () => after(restore(it)), { kind: "small", label: `${label} version ${it.version}` });
    };
    /** @type {dom.Columns<Version>} */
    const columns = [
      ["Version", (it) => dom.named(`Version ${it.version}`, difference(it, versions[versions.indexOf(it) + 1]))],
      ["Component", (it) => h("code", { title: `SHA-256 ${it.digest}` }, it.digest.slice(0, 12))],
      ["Size", (it) => format.bytes(it.size)],
      ["By", (it) => h("span", { class: "clip", title: it.createdBy }, it.createdBy)],
      ["Created", (it) => dom.time(it.createdAt)],
      ["", (it) => (it.live ? badge("Live", "accept") : action(it))],
    ];
    const role = live.error
      ? "is not running"
      : isShadow(live)
        ? "runs in shadow, and decides nothing"
        : "decides requests";
    return [
      dom.heading(
        name,
        `Version ${live.version} ${role}.`,
        button("Remove", () => remove(name), { kind: "danger" }),
        button(isShadow(live) ? "Let it decide" : "Run in shadow", () => after(toggleShadow(live))),
        button("New version", () => chooseFile(upload), { kind: "primary", icon: "upload" }),
      ),
      live.error &&
        h("p", "notice bad", `${format.problem(live.error)} Change its settings, roll back, or upload it again.`),
      section("Figures", status, numbers),
      section(
        "Settings",
        button("Edit settings", () => after(settingsDialog(live)), { kind: "small" }),
        settingsList(live),
      ),
      section("Versions", null, dom.table("Versions", columns, versions)),
      zone,
    ];
  }

  async function draw() {
    try {
      const { versions } = await api("GET", guestPath(name));
      if (signal.aborted) return;
      fill(root, back, content(versions));
    } catch (error) {
      if (signal.aborted) return;
      const notice =
        error instanceof ApiError && error.status === 404
          ? dom.empty("chain", "There is no such guest", "It may have been removed. Go back to the chain.")
          : dom.failure(error, draw);
      fill(root, back, dom.heading(name, ""), h("div", "card", notice));
    }
    dom.rescueFocus();
  }
  await draw();
}
