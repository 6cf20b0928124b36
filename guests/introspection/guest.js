// Accepts opaque bearer tokens by asking their issuer (RFC 7662).
//
// configs: `endpoint`, `clientId` and `clientSecret`; and `audience`, if the issuer serves others too.
import { get } from "portcullis:auth/config@1.0.0";
import { unavailable } from "portcullis:auth/verdict@1.0.0";

/** @typedef {{active?: unknown, sub?: unknown, client_id?: unknown, scope?: unknown, aud?: unknown}} Answer */

/**
 * @param {[string, Uint8Array][]} headers
 * @returns {Promise<import("portcullis:auth/types@1.0.0").Actor | undefined>}
 */
export async function authenticate(headers) {
  const authorization = headers.find(([name]) => name === "authorization")?.[1];
  const token = authorization && /^bearer +(\S+) *$/i.exec(new TextDecoder().decode(authorization))?.[1];
  if (!token) return undefined;

  let answer;
  try {
    answer = await introspect(token);
  } catch (error) {
    unavailable(`introspection failed: ${error}`);
    return undefined;
  }
  // An issuer says "inactive" of other issuers' tokens too, so the next entry gets its turn.
  const audience = get("audience");
  if (answer.active !== true || (audience && ![answer.aud].flat().includes(audience))) return undefined;

  const id = answer.sub ?? answer.client_id;
  if (typeof id !== "string") return undefined;
  return {
    kind: id === answer.client_id ? "service" : "user",
    id,
    attributes: typeof answer.scope === "string" ? [["scope", answer.scope]] : [],
  };
}

/**
 * @param {string} token
 * @returns {Promise<Answer>}
 */
async function introspect(token) {
  // RFC 6749, section 2.3.1.
  const client = [get("clientId"), get("clientSecret")].map((part) => encodeURIComponent(part ?? "")).join(":");
  const response = await fetch(get("endpoint") ?? "", {
    method: "POST",
    headers: { authorization: `Basic ${btoa(client)}`, accept: "application/json" },
    body: new URLSearchParams({ token }),
  });
  // How some issuers answer a JWT.
  if (response.status === 400 && (await response.json()).error === "unsupported_token_type") return {};
  if (response.status !== 200) throw new Error(`status ${response.status}`);
  return await response.json();
}
