// The sample guest for componentize-js, whose engine is SpiderMonkey.
import { get } from "portcullis:auth/config@1.1.0";

export function authenticate(headers) {
  const sent = headers.find(([name]) => name === "x-api-key")?.[1];
  if (new TextDecoder().decode(sent) !== get("key")) return undefined;
  return { kind: "user", id: get("user"), attributes: [["via", "api-key"]] };
}
