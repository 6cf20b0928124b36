// What the engine and the build give the SDK's own code.

declare const sourceLines: Record<string, string>;

declare module "portcullis:guest" {
  export const authenticate: import("./answer.js").Guest["authenticate"];
  export const init: import("./answer.js").Guest["init"];
}

declare module "portcullis:auth/*" {
  // host.js has the types of these.
  const functions: any;
  export default functions;
}

declare module "wasi:cli/exit@0.2.12" {
  const functions: { exit(status: { tag: "ok" | "err" }): never };
  export default functions;
}

declare module "wasi:cli/stderr@0.2.12" {
  const functions: { getStderr(): Disposable & { blockingWriteAndFlush(bytes: Uint8Array): void } };
  export default functions;
}

declare module "wasi:clocks/monotonic-clock@0.2.12" {
  const functions: { subscribeDuration(nanoseconds: bigint): Disposable & { block(): void } };
  export default functions;
}

declare module "wasi:random/random@0.2.12" {
  const functions: { getRandomBytes(length: bigint): Uint8Array; getRandomU64(): bigint };
  export default functions;
}

declare module "core-js/*";
