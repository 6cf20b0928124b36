import assert from "node:assert/strict";
import test from "node:test";
import { FakeHost } from "#portcullis/testing";
import * as guest from "./guest.js";

const host = new FakeHost(guest, { configs: { key: "s3cret", user: "ada" } });

test("the right key is accepted", async () => {
  const answer = await host.authenticate({ headers: { "x-api-key": "s3cret" } });
  assert.deepEqual(answer, { verdict: "accept", kind: "user", id: "ada", attributes: { via: "api-key" } });
});

test("a wrong key is rejected", async () => {
  const answer = await host.authenticate({ headers: { "x-api-key": "guess" } });
  assert.deepEqual(answer, { verdict: "reject", reason: "wrong API key" });
});

test("a request without a key is left to the next entry", async () => {
  assert.deepEqual(await host.authenticate({}), { verdict: "abstain" });
});
