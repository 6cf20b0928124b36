import { config, equal, Reject } from "#portcullis";

/** @type {import("#portcullis").Authenticate} */
export function authenticate(request) {
  const sent = request.header("x-api-key");
  if (sent === undefined) return;
  const key = config.require("key");
  const user = config.require("user");
  if (!equal(sent, key)) throw new Reject("wrong API key");
  return { id: user, attributes: { via: "api-key" } };
}
