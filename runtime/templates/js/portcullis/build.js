// Bundles ./guest.js with its packages and the SDK, and makes a component of that. build.sh runs this.
import fs from "node:fs";
import { createRequire, isBuiltin, SourceMap } from "node:module";
import os from "node:os";
import path from "node:path";
import process from "node:process";
import { fileURLToPath } from "node:url";

const SDK = path.dirname(fileURLToPath(import.meta.url));
// Unlike `import`, this looks in NODE_PATH too.
const require = createRequire(path.resolve("package.json"));

/** What to use in place of a module of Node's. */
const ADVICE = [
  { modules: /^crypto$/, advice: 'the functions of "#portcullis", or the global `crypto`' },
  { modules: /^(https?|http2|net|tls|dgram|dns)\b/, advice: "`fetch`: a guest has no sockets" },
  { modules: /^(fs|process|os)\b/, advice: '`config` from "#portcullis": a guest has no files or environment' },
  { modules: /^buffer$/, advice: "Uint8Array, or install the npm package `buffer`" },
];

/**
 * @param {import("esbuild").PluginBuild} build
 * @param {import("esbuild").OnResolveArgs} wanted
 * @returns {Promise<import("esbuild").OnResolveResult | undefined>}
 */
async function resolve(build, { path: name, importer, kind, resolveDir, pluginData }) {
  if (pluginData) return undefined;
  if (path.dirname(importer) === SDK) {
    if (name === "portcullis:guest") return { path: path.resolve("guest.js") };
    if (/^(portcullis|wasi):/.test(name)) return { external: true };
    if (name.startsWith("core-js/")) return { path: require.resolve(name) };
  }
  const refuse = (/** @type {string} */ text) => ({ errors: [{ text }] });
  if (/^(portcullis|wasi):/.test(name)) return refuse('Import the host\'s functions from "#portcullis".');
  if (name.endsWith(".node") || ["bindings", "node-gyp-build"].includes(name)) {
    return refuse('A guest cannot run a native add-on. Use the functions of "#portcullis", or a pure JavaScript one.');
  }
  if (!isBuiltin(name)) return undefined;
  // An installed package may stand in for it, or the importer's package.json may say that browsers do without.
  const found = await build.resolve(name, { importer, kind, resolveDir, pluginData: true });
  if (found.errors.length === 0) return undefined;
  const advice = ADVICE.find(({ modules }) => modules.test(name.replace("node:", "")))?.advice;
  return refuse(`"${name}" is part of Node.js, and a guest does not run there. Use ${advice ?? "a browser package"}.`);
}

async function bundle() {
  /** @type {typeof import("esbuild")} */
  const esbuild = require("esbuild");
  const { outputFiles } = await esbuild.build({
    entryPoints: [path.join(SDK, "main.js")],
    outfile: "bundle.js",
    write: false,
    bundle: true,
    format: "esm",
    platform: "browser",
    sourcemap: "external",
    // These would use the engine's own promises: see promise.js.
    supported: { "async-await": false, "async-generator": false, "for-await": false, using: false },
    plugins: [{ name: "guest", setup: (build) => build.onResolve({ filter: /./ }, (args) => resolve(build, args)) }],
  });
  const [map, code] = outputFiles.map((file) => file.text);
  return { code: watchAsyncCalls(code), lines: sourceLines(code, map) };
}

/**
 * Makes esbuild's helper for `async` functions tell promise.js of each call. No line moves.
 * @param {string} code
 */
function watchAsyncCalls(code) {
  const helper = /^(var __async\d* = .*\n\s*return )new Promise\(/gm;
  const watched = code.replace(helper, "$1Promise.ofAsyncCall(");
  if (watched === code) throw new Error("esbuild's helper for `async` functions is not in the bundle");
  return watched;
}

/**
 * For stack traces: the file and line of each line of the bundle that is the guest's own.
 * @param {string} code
 * @param {string} map
 * @returns {Record<string, string>}
 */
function sourceLines(code, map) {
  const sources = new SourceMap(JSON.parse(map));
  const places = code.split("\n").flatMap((text, line) => {
    const entry = sources.findEntry(line, text.length);
    if (!("originalSource" in entry) || /(^|\/)(node_modules|portcullis)\//.test(entry.originalSource)) return [];
    return [[line + 1, `${entry.originalSource}:${entry.originalLine + 1}`]];
  });
  return Object.fromEntries(places);
}

/**
 * Runs the top-level code, and makes a component of the engine in that state.
 * @param {{code: string, lines: Record<string, string>}} bundled
 * @returns {Promise<Buffer>}
 */
async function componentize({ code, lines }) {
  const jsSource = `${code}\nvar sourceLines = ${JSON.stringify(lines)};`;
  const witPath = fs.mkdtempSync(path.join(os.tmpdir(), "portcullis-"));
  try {
    fs.mkdirSync(path.join(witPath, "deps"));
    fs.copyFileSync(path.join(SDK, "world.wit"), path.join(witPath, "world.wit"));
    fs.copyFileSync("wit/authenticator.wit", path.join(witPath, "deps/authenticator.wit"));
    return (await require("componentize-qjs").componentize({ witPath, jsSource, sync: true })).component;
  } catch (error) {
    const message = String(error).replace(/^.*module evaluation: /, "");
    throw message.replace(/componentize-qjs:user\.js:(\d+):\d+/g, (_, line) => lines[line] ?? "the SDK or a package");
  } finally {
    fs.rmSync(witPath, { recursive: true });
  }
}

/**
 * Renames the export `boot` to `init`, in place: see world.wit.
 * @param {Buffer} component a header, and then sections, each with a byte for its kind and its size in LEB128
 */
function exportInit(component) {
  const [HEADER_SIZE, EXPORT_SECTION] = [8, 11];
  for (let at = HEADER_SIZE; at < component.length; ) {
    const kind = component[at++];
    let size = 0;
    for (let shift = 0, more = true; more; shift += 7) {
      size += (component[at] & 0x7f) * 2 ** shift;
      more = component[at++] >= 0x80;
    }
    const section = component.subarray(at, (at += size));
    const found = kind === EXPORT_SECTION ? section.indexOf("\x04boot") : -1;
    if (found >= 0) return void section.write("\x04init", found);
  }
  throw new Error("the component does not export `boot`");
}

try {
  const component = await componentize(await bundle());
  exportInit(component);
  fs.writeFileSync(process.argv[2], component);
} catch (error) {
  // esbuild has printed its own errors.
  if (!(error instanceof Error && "errors" in error)) process.stderr.write(`${error}\n`);
  process.exitCode = 1;
}
