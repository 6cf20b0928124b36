// Sends headers down the chain as a dry run, and shows what each entry made of them.

import { api } from "./api.js";
import { OUTCOMES } from "./chain.js";
import { VERBATIM, badge, empty, field, fill, h, heading, icon } from "./dom.js";
import * as format from "./format.js";

/** @import { Entry, Explanation, Step } from "./api.js" */

/** @type {Record<string, import("./dom.js").Icon>} */
const MARKS = {
  accept: "check",
  reject: "cross",
  abstain: "down",
  skip: "down",
  failed: "alert",
  unavailable: "alert",
};

/** Takes `Name: value` lines, or the `-H` options of a curl command. @param {string} text */
function parseHeaders(text) {
  const lines = /^\s*(curl|-H)\s/.test(text)
    ? [...text.matchAll(/(?:^|\s)(?:-H|--header)\s*(?:'([^']*)'|"((?:[^"\\]|\\.)*)"|(\S+))/g)].map(
        ([, single, double, bare]) => single ?? double?.replace(/\\(["\\$`])/g, "$1") ?? bare,
      )
    : text.split("\n");
  return lines.flatMap((line, index) => {
    if (!line.trim()) return [];
    const match = /^\s*([\w!#$%&'*+.^`|~-]+)\s*:(.*)$/s.exec(line);
    if (!match) throw new Error(`Line ${index + 1} is not a header. Write it as Name: value.`);
    return [[match[1], match[2].trim()]];
  });
}

/** @param {string} title @param {string?} text */
const transcript = (title, text) => text && h("details", {}, h("summary", {}, title), h("pre", { tabindex: 0 }, text));

/** @param {Step} step */
function stepRow({ name, shadow, outcome, actor, attributes, reason, micros, fuel, memory, output, backtrace }) {
  const skipped = outcome === "skip";
  const cost = [format.micros(micros), fuel && `${format.fuel(fuel)} fuel`, memory && format.bytes(memory)];
  const pairs = Object.entries(attributes).map(([key, value]) => h("code", {}, `${key}: ${value}`));
  const card = h(
    "div",
    "card step",
    h(
      "div",
      "row wrap",
      h("h3", {}, name),
      badge(skipped ? "Skipped" : OUTCOMES[outcome], outcome),
      shadow && badge("shadow", "warn"),
      !skipped && h("span", "hint cost", cost.filter(Boolean).join(" · ")),
    ),
    actor && h("p", {}, `As the ${actor.type.toLowerCase()} `, h("strong", {}, actor.id)),
    shadow && !skipped && h("p", "hint", "A shadow entry does not decide, so the request goes on."),
    pairs.length > 0 && h("p", "row wrap", pairs),
    reason && h("p", "muted", reason),
    transcript("Output", output),
    transcript("Backtrace", backtrace),
  );
  const mark = h("span", `node ${outcome}`, icon(MARKS[outcome]));
  return h("li", { class: shadow ? "shadow" : "", "aria-label": name }, mark, card);
}

/** @param {Entry} entry */
function unreachedRow({ name }) {
  const card = h("div", "card step", h("div", "row wrap", h("h3", {}, name), h("span", "hint", "Not reached")));
  return h("li", { class: "unreached", "aria-label": name }, h("span", "node", icon("dash")), card);
}

/** @param {Explanation} explanation */
function verdict({ status, identity, code, reason, steps }) {
  const unchecked = "No entry was asked: the path is excluded, or authentication is off.";
  const [title, detail] = identity
    ? [`Allowed as ${identity.actor.id}`, steps.length ? `Accepted by ${identity.authenticator}.` : unchecked]
    : [`Refused: ${code}`, reason];
  const tone = identity ? "accept" : status === 503 ? "unavailable" : "reject";
  return h(
    "div",
    `notice verdict ${tone}`,
    h("span", "code", String(status)),
    h("div", {}, h("h2", {}, title), h("p", {}, detail)),
  );
}

/** @param {import("./main.js").Visit} visit */
export function playgroundPage({ root }) {
  const headers = h("textarea", { ...VERBATIM, rows: 7, placeholder: "Authorization: Bearer …\nX-Api-Key: …" });
  const method = h(
    "select",
    {},
    ["GET", "POST", "PUT", "PATCH", "DELETE"].map((name) => h("option", {}, name)),
  );
  const path = h("input", { ...VERBATIM, value: "/" });
  const host = h("input", { ...VERBATIM, placeholder: "Optional" });
  const problem = h("p", { class: "notice bad", role: "alert", hidden: true });
  const send = h("button", "button primary", icon("play"), "Send");
  const summary = h("div", { role: "status" });
  const advice = "Paste a request's headers and choose Send, to see what each entry makes of them.";
  const trace = h("div", {}, h("div", "card", empty("chain", "Nothing sent yet", advice)));

  async function explain() {
    const question = {
      headers: parseHeaders(headers.value),
      method: method.value,
      path: path.value.trim() || undefined,
      authority: host.value.trim() || undefined,
    };
    /** @type {[Explanation, {entries: Entry[]}]} */
    const [explanation, { entries }] = await Promise.all([api("POST", "/explain", question), api("GET", "/chain")]);
    const unreached = entries.filter(({ name }) => !explanation.steps.some((step) => step.name === name));
    const rows = [...explanation.steps.map(stepRow), ...unreached.map(unreachedRow)];
    rows.forEach((row, index) => row.style.setProperty("--turn", String(Math.min(index, 10))));
    fill(summary, verdict(explanation));
    fill(trace, h("ol", { class: "chain trace", "aria-label": "Steps" }, rows));
    summary.scrollIntoView({ block: "nearest" });
  }

  const form = h(
    "form",
    "card padded stack",
    field("Headers", headers, "One on each line. A pasted curl command works too."),
    h("div", "request-line", field("Method", method), field("Path", path)),
    field("Host", host),
    problem,
    send,
  );
  form.addEventListener("submit", async (event) => {
    event.preventDefault();
    if (send.ariaDisabled === "true") return;
    send.ariaDisabled = "true";
    problem.hidden = true;
    await explain().catch((error) => {
      problem.textContent = format.problem(error);
      problem.hidden = false;
    });
    send.ariaDisabled = "false";
  });
  headers.addEventListener("keydown", (event) => {
    if (event.key === "Enter" && (event.ctrlKey || event.metaKey)) form.requestSubmit();
  });
  fill(
    root,
    heading("Playground", "Watch a request go down the chain. It is not counted, and never reaches the upstream."),
    h("div", "playground", form, h("div", "result", summary, trace)),
  );
}
