// Accepts opaque bearer tokens by asking their issuer (RFC 7662).
//
// configs: `endpoint`, `clientId` and `clientSecret`; and `audience`, if the issuer serves others too.
import { config, Unavailable } from "#portcullis";

/** @typedef {{active?: unknown, sub?: unknown, client_id?: unknown, scope?: unknown, aud?: unknown}} Answer */

/** @type {import("#portcullis").Authenticate} */
export async function authenticate(request) {
  const token = request.bearerToken;
  if (!token || /\s/.test(token)) return;

  const answer = await introspect(token).catch((error) => {
    throw new Unavailable(`introspection failed: ${error.message}`);
  });
  // An issuer says "inactive" of other issuers' tokens too, so the next entry gets its turn.
  const audience = config.get("audience");
  if (answer.active !== true || (audience && ![answer.aud].flat().includes(audience))) return;

  const id = answer.sub ?? answer.client_id;
  if (typeof id !== "string") return;
  return {
    kind: id === answer.client_id ? "service" : "user",
    id,
    attributes: { scope: typeof answer.scope === "string" ? answer.scope : null },
  };
}

/**
 * @param {string} token
 * @returns {Promise<Answer>}
 */
async function introspect(token) {
  // RFC 6749, section 2.3.1.
  const client = ["clientId", "clientSecret"].map((key) => encodeURIComponent(config.get(key) ?? "")).join(":");
  const response = await fetch(config.require("endpoint"), {
    method: "POST",
    headers: { authorization: `Basic ${btoa(client)}`, accept: "application/json" },
    body: new URLSearchParams({ token }),
    redirect: "manual",
  });
  // How some issuers answer a JWT.
  if (response.status === 400 && (await response.json()).error === "unsupported_token_type") return {};
  if (response.status !== 200) throw new Error(`status ${response.status}`);
  return await response.json();
}
