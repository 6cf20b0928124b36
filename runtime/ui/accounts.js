// Service accounts: the list, and one account with its tokens.

import { api } from "./api.js";
import * as dom from "./dom.js";
import { button, field, h } from "./dom.js";
import { createToken, tokenList } from "./tokens.js";

/** @import { Account } from "./api.js" */
/** @import { Visit } from "./main.js" */

/** @param {Account} account */
const address = ({ id }) => `#/accounts/${encodeURIComponent(id)}`;

/** @param {Record<string, string>} page @returns {Promise<{items: Account[], total: number}>} */
async function load(page) {
  const { serviceAccounts, total } = await api("GET", `/service-accounts?${new URLSearchParams(page)}`);
  return { items: serviceAccounts, total };
}

/** @param {string} id */
async function find(id) {
  for (let start = 0; ; start += 1000) {
    const { items, total } = await load({ start: String(start), count: "1000" });
    const account = items.find((account) => account.id === id);
    if (account || start + 1000 >= total) return account;
  }
}

/** @param {Visit} visit */
export function accountsPage(visit) {
  if (visit.item) return accountPage(visit);
  /** @type {dom.Columns<Account>} */
  const columns = [
    ["Name", (account) => dom.named(h("a", { href: address(account) }, account.name), account.description)],
    ["Actor id", (account) => h("code", {}, account.id)],
    ["Created by", (account) => h("span", { class: "clip", title: account.createdBy }, account.createdBy)],
    ["Created", (account) => dom.time(account.createdAt)],
  ];
  const whenEmpty = () =>
    dom.empty("robot", "No service accounts yet", "Choose New service account to give a program its own identity.");
  dom.fill(
    visit.root,
    dom.heading(
      "Service accounts",
      "Identities for programs, so that their tokens do not depend on a person.",
      button("New service account", create, { kind: "primary", icon: "plus" }),
    ),
    dom.pagedTable("Service accounts", columns, load, whenEmpty).element,
  );
}

async function create() {
  const name = h("input", { required: true, autocomplete: "off", placeholder: "Which program it is" });
  const description = h("input", { autocomplete: "off", placeholder: "Optional" });
  /** @type {Account | undefined} */
  const account = await dom.dialog({
    title: "New service account",
    body: [field("Name", name), field("Description", description)],
    action: "Create account",
    submit: () =>
      api("POST", "/service-accounts", { name: name.value.trim(), description: description.value.trim() || undefined }),
  });
  if (account) location.hash = address(account);
}

/** @param {Account} account */
async function remove({ id, name }) {
  const consequence = "All its tokens are revoked with it. This cannot be undone.";
  const call = () => api("DELETE", `/service-accounts/${encodeURIComponent(id)}`);
  if (!(await dom.confirmed(`Delete “${name}”?`, consequence, "Delete", call))) return;
  dom.toast("Service account deleted.");
  location.replace("#/accounts");
}

/** @param {Visit} visit */
async function accountPage({ me, root, item, signal }) {
  const account = await find(item);
  if (signal.aborted) return;
  const back = dom.backLink("#/accounts", "All service accounts");
  if (!account) {
    const notice = dom.empty(
      "robot",
      "There is no such service account",
      "It may have been deleted. Go back to the list.",
    );
    return dom.fill(root, back, dom.heading("Not found", ""), h("div", "card", notice));
  }
  const whenEmpty = () => dom.empty("key", "No tokens yet", "Choose New token, and hand it to the program.");
  const list = tokenList({ me, actorId: () => account.id, showActor: false, whenEmpty });
  dom.fill(
    root,
    back,
    dom.heading(
      account.name,
      [account.description && `${account.description} · `, h("code", {}, account.id)],
      button("Delete account", () => remove(account), { kind: "danger" }),
      button("New token", () => createToken(me, account, list), { kind: "primary", icon: "plus" }),
    ),
    list.element,
  );
}
