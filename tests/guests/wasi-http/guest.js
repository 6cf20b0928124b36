// A guest for WIT 1.0.0 as componentize-js builds it, so its `fetch` is `wasi:http`.
// It sends the bearer token to `endpoint`, and accepts the `sub` of the reply.
import { get } from "portcullis:auth/config@1.0.0";
import { unavailable } from "portcullis:auth/verdict@1.0.0";

export async function authenticate(headers) {
  const token = new TextDecoder().decode(headers.find(([name]) => name === "authorization")[1]).split(" ")[1];
  const post = { method: "POST", body: new URLSearchParams({ token }) };
  try {
    const response = await fetch(get("endpoint"), get("method") === "GET" ? {} : post);
    if (response.status !== 200) throw new Error(`status ${response.status}`);
    return { kind: "user", id: (await response.json()).sub, attributes: [] };
  } catch (error) {
    unavailable(String(error));
  }
}
