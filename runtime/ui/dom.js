// The parts that pages are built from. Strings only ever become text nodes.

import { ApiError } from "./api.js";
import * as format from "./format.js";

/** @typedef {Node | string | false | null | undefined} Child */

/** @param {(Child | Child[])[]} children */
const present = (children) => /** @type {(Node | string)[]} */ (children.flat().filter(Boolean));

/**
 * @template {keyof HTMLElementTagNameMap} Tag
 * @param {Tag} tag
 * @param {string | Record<string, string | number | boolean | undefined | EventListener>} [attributes]
 *   A string is the class. A function under `onclick` and the like listens for that event.
 * @param {...(Child | Child[])} children
 */
export function h(tag, attributes = {}, ...children) {
  const element = document.createElement(tag);
  for (const [name, value] of Object.entries(typeof attributes === "string" ? { class: attributes } : attributes)) {
    if (typeof value === "function") element.addEventListener(name.slice(2), value);
    else if (value !== false && value !== undefined) element.setAttribute(name, value === true ? "" : String(value));
  }
  element.append(...present(children));
  return element;
}

/** @param {Element} parent @param {...(Child | Child[])} children */
export const fill = (parent, ...children) => parent.replaceChildren(...present(children));

/** @param {string} id */
export const byId = (id) => /** @type {HTMLElement} */ (document.getElementById(id));

const ICONS = {
  key: "M12 15a4 4 0 1 1-8 0a4 4 0 0 1 8 0M11 12l8-8M16 7l3 3",
  robot: "M6 8h12a2 2 0 0 1 2 2v7a2 2 0 0 1-2 2H6a2 2 0 0 1-2-2v-7a2 2 0 0 1 2-2M12 8V4M9 13v1M15 13v1",
  chain: "M5 4h14v5H5zM5 15h14v5H5zM12 9v6",
  play: "M7 5l12 7l-12 7z",
  plus: "M12 5v14M5 12h14",
  upload: "M12 15V4M8 8l4-4l4 4M5 15v4h14v-4",
  copy: "M9 9h11v11H9zM5 15H4V4h11v1",
  check: "M5 13l4 4L19 7",
  cross: "M7 7l10 10M17 7L7 17",
  down: "M12 5v14M7 14l5 5l5-5",
  back: "M14 6l-6 6l6 6",
  alert: "M12 6v8M12 18v.1",
  dash: "M8 12h8",
};
/** @typedef {keyof typeof ICONS} Icon */

/** @param {Icon} name */
export function icon(name) {
  const [svg, path] = ["svg", "path"].map((tag) => document.createElementNS("http://www.w3.org/2000/svg", tag));
  svg.setAttribute("viewBox", "0 0 24 24");
  svg.setAttribute("aria-hidden", "true");
  path.setAttribute("d", ICONS[name]);
  svg.append(path);
  return svg;
}

/** @param {string} text @param {() => unknown} onclick @param {{kind?: string, icon?: Icon, label?: string}} [options] */
export function button(text, onclick, options = {}) {
  const attributes = { type: "button", class: `button ${options.kind ?? ""}`, "aria-label": options.label, onclick };
  return h("button", attributes, options.icon && icon(options.icon), text);
}

/** @param {string} text */
export const badge = (text, tone = "") => h("span", `badge ${tone}`, text);

/** @param {number} at */
export const time = (at) => h("time", { title: format.date(at) }, format.fromNow(at));

/** @param {Child} name @param {string?} description */
export const named = (name, description) => [h("strong", {}, name), description && h("p", "hint", description)];

/** @param {string} title @param {Child | Child[]} lead @param {...Child} actions */
export function heading(title, lead, ...actions) {
  document.title = `${title} · Portcullis`;
  const text = h("div", {}, h("h1", { tabindex: -1 }, title), h("p", "muted", lead));
  return h("header", "heading", text, h("div", "actions", actions));
}

/** @param {string} href @param {string} text */
export const backLink = (href, text) => h("a", { class: "back", href }, icon("back"), text);

/** For when the element that had the focus is gone. */
export function rescueFocus() {
  if (document.activeElement === document.body) document.querySelector("h1")?.focus({ preventScroll: true });
}

/** @param {Icon} picture @param {string} title @param {Child | Child[]} advice @param {Child} [action] */
export const empty = (picture, title, advice, action) =>
  h("div", "empty", h("span", "picture", icon(picture)), h("h2", {}, title), h("p", "muted", advice), action);

/** @param {unknown} error @param {() => unknown} retry */
export function failure(error, retry) {
  const notice =
    error instanceof ApiError && error.status === 403
      ? empty("alert", "You have no access to this", format.problem(error))
      : empty("alert", "This did not load", format.problem(error), button("Try again", retry));
  return h("div", { role: "alert" }, notice);
}

/** @param {string} text */
export function toast(text, tone = "") {
  const element = h("p", `toast ${tone}`, icon(tone ? "alert" : "check"), text);
  fill(byId("toasts"), element);
  setTimeout(() => element.remove(), tone ? 12_000 : 5000);
}

let lastId = 0;

/** @param {string} label @param {HTMLElement} control @param {Child} [hint] */
export function field(label, control, hint) {
  control.id = `field-${++lastId}`;
  if (hint) control.setAttribute("aria-describedby", `${control.id}-hint`);
  const help = hint && h("p", { class: "hint", id: `${control.id}-hint` }, hint);
  return h("div", "field", h("label", { for: control.id }, label), control, help);
}

/** Keeps spell checkers and form history, which may send text elsewhere, away from a field. */
export const VERBATIM = { autocomplete: "off", autocapitalize: "none", spellcheck: "false" };

/** @param {string} label @param {string} text @param {string} action The button's name. */
export function copyable(label, text, action) {
  const code = h("pre", { tabindex: 0, role: "group", "aria-label": label }, text);
  const result = h("span", { class: "hint", role: "status" });
  const copy = async () => {
    // The clipboard API is missing on plain HTTP, except on localhost.
    const copied = await navigator.clipboard?.writeText(text).then(
      () => true,
      () => false,
    );
    if (!copied) getSelection()?.selectAllChildren(code);
    result.textContent = copied || document.execCommand("copy") ? "Copied" : "Selected; copy it with your keyboard";
  };
  const control = button("Copy", copy, { kind: "small", icon: "copy", label: action });
  return h("div", "copyable", h("div", "row", h("strong", "grow", label), result, control), code);
}

/**
 * Shows a modal form. It stays open, with the error, if `submit` throws.
 * @template T
 * @param {{title: string, body: Child[], action: string, submit?: () => Promise<T>, danger?: boolean,
 *   wide?: boolean}} options Without `submit` it only informs.
 * @returns {Promise<T | undefined>} What `submit` gave, or undefined if it was cancelled.
 */
export function dialog({ title, body, action, submit, danger, wide }) {
  const id = `dialog-${++lastId}`;
  const problem = h("p", { class: "notice bad", role: "alert", hidden: true });
  const confirm = h("button", `button ${danger ? "destructive" : "primary"}`, action);
  /** @type {Promise<T | undefined> | undefined} */
  let pending;
  /** @type {HTMLButtonElement | undefined} */
  const cancel = submit && button("Cancel", () => pending || element.close());
  if (cancel && danger) cancel.autofocus = true;
  const footer = h("footer", "stack", problem, h("div", "actions", cancel, confirm));
  const form = h("form", {}, h("h2", { id }, title), h("div", "stack body", body), footer);
  const element = h("dialog", { class: wide ? "wide" : "", "aria-labelledby": id }, form);

  // Not `disabled`, which would drop the focus.
  const setBusy = (/** @type {boolean} */ busy) => {
    for (const control of [confirm, cancel]) control?.setAttribute("aria-disabled", String(busy));
  };
  const attempt = async () => {
    const result = await submit?.();
    element.close();
    return result;
  };
  form.addEventListener("submit", (event) => {
    event.preventDefault();
    if (pending) return;
    problem.hidden = true;
    setBusy(true);
    pending = attempt().catch((error) => {
      pending = undefined;
      setBusy(false);
      problem.textContent = format.problem(error);
      problem.hidden = false;
      if (!element.open) toast(problem.textContent, "bad");
      return undefined;
    });
  });
  element.addEventListener("cancel", (event) => pending && event.preventDefault());
  document.body.append(element);
  element.showModal();
  return new Promise((resolve) => {
    // A browser lets a second Escape through; the caller still gets the result of a call under way.
    element.addEventListener("close", () => {
      element.remove();
      resolve(pending);
    });
  });
}

/**
 * Asks before a change that is hard to undo, and says whether it was made.
 * @param {string} title @param {string} consequence @param {string} action @param {() => Promise<unknown>} change
 */
export async function confirmed(title, consequence, action, change) {
  const submit = () => change().then(() => true);
  return (await dialog({ title, body: [h("p", "muted", consequence)], action, submit, danger: true })) ?? false;
}

/**
 * The first column names the row, and a column with no title holds its actions.
 * @template T
 * @typedef {[title: string, cell: (item: T) => Child | Child[]][]} Columns
 */

/** @template T @param {string} label @param {Columns<T>} columns @param {T[]} items */
export function table(label, columns, items) {
  const titles = columns.map(([title]) => h("th", { scope: "col" }, title || h("span", "unseen", "Actions")));
  const row = (/** @type {T} */ item) =>
    h(
      "tr",
      {},
      columns.map(([title, cell]) => h("td", { "data-title": title }, h("div", {}, cell(item)))),
    );
  return h("table", { "aria-label": label }, h("thead", {}, h("tr", {}, titles)), h("tbody", {}, items.map(row)));
}

const PAGE_SIZE = 20;

/**
 * @template T
 * @param {string} label @param {Columns<T>} columns
 * @param {(page: {start: string, count: string}) => Promise<{items: T[], total: number}>} load
 * @param {() => Node} whenEmpty
 */
export function pagedTable(label, columns, load, whenEmpty) {
  const content = h("div", {}, h("p", "empty muted", "Loading…"));
  let [start, total, latest] = [0, 0, 0];
  const previous = button("Previous", () => start > 0 && show(start - PAGE_SIZE), { kind: "small" });
  const next = button("Next", () => start + PAGE_SIZE < total && show(start + PAGE_SIZE), { kind: "small" });
  const range = h("span", { class: "hint grow", "aria-live": "polite" });
  const pager = h("footer", { class: "row pager", hidden: true }, range, previous, next);

  /** @param {number} from @returns {Promise<void>} */
  async function show(from = start) {
    const turn = ++latest;
    try {
      const page = await load({ start: String(from), count: String(PAGE_SIZE) });
      if (turn !== latest) return;
      if (!page.items.length && from > 0) return show(from - PAGE_SIZE);
      [start, total] = [from, page.total];
      fill(content, total ? table(label, columns, page.items) : whenEmpty());
      range.textContent = `${start + 1}–${start + page.items.length} of ${total}`;
      previous.ariaDisabled = String(start === 0);
      next.ariaDisabled = String(start + PAGE_SIZE >= total);
      pager.hidden = total <= PAGE_SIZE;
    } catch (error) {
      if (turn !== latest) return;
      fill(
        content,
        failure(error, () => show(from)),
      );
      pager.hidden = true;
    }
    rescueFocus();
  }
  show();
  return { element: h("section", "card", content, pager), show };
}
