import { host } from "./host.js";
import { toText, trim } from "./text.js";

/**
 * The request to authenticate. Header names match in any letter case.
 * A value that is not UTF-8 equals no other text, and the SDK's functions and `fetch` take it as the bytes sent.
 */
export class Request {
  #headers;

  /** @param {import("./host.js").RawHeaders} headers */
  constructor(headers) {
    this.#headers = headers;
  }

  /** Each header's name, in lower case, with the bytes that were sent. */
  get rawHeaders() {
    return this.#headers;
  }

  /**
   * The first value of a header.
   * @param {string} name
   * @returns {string | undefined}
   */
  header(name) {
    const wanted = name.toLowerCase();
    const found = this.#headers.find((header) => header[0] === wanted);
    return found && toText(found[1]);
  }

  /**
   * All values of a header, in the order sent.
   * @param {string} name
   * @returns {string[]}
   */
  headerValues(name) {
    const wanted = name.toLowerCase();
    return this.#headers.filter((header) => header[0] === wanted).map((header) => toText(header[1]));
  }

  /**
   * The token of `Authorization: Bearer`.
   * @returns {string | undefined}
   */
  get bearerToken() {
    return this.#credentials("bearer ");
  }

  /**
   * The credentials of `Authorization: Basic`, if they are well formed.
   * @returns {{user: string, password: string} | undefined}
   */
  get basicAuth() {
    let pair;
    try {
      pair = Uint8Array.fromBase64(this.#credentials("basic ") ?? "");
    } catch (error) {
      if (error instanceof SyntaxError) return undefined;
      throw error;
    }
    const colon = pair.indexOf(":".charCodeAt(0));
    if (colon < 0) return undefined;
    return { user: toText(pair.subarray(0, colon)), password: toText(pair.subarray(colon + 1)) };
  }

  // The host is asked for each of the rest only when it is read, because what a call reads joins its cache key.

  /** Such as `POST`. Undefined where the host does not know it, as are the four below. */
  get method() {
    return host().request.method() ?? undefined;
  }

  /** Such as `api.example:8443`. */
  get authority() {
    return host().request.authority() ?? undefined;
  }

  /** Such as `/things?page=2`, not decoded. */
  get pathWithQuery() {
    return host().request.pathWithQuery() ?? undefined;
  }

  /** An IP address without a port. */
  get clientAddress() {
    return host().connection.clientAddress() ?? undefined;
  }

  /** A certificate that the host has checked. */
  get clientCertificate() {
    return host().connection.clientCertificate() ?? undefined;
  }

  /** @param {string} prefix a scheme in lower case, and a space */
  #credentials(prefix) {
    const value = this.header("authorization");
    if (value?.slice(0, prefix.length).toLowerCase() !== prefix) return undefined;
    return trim(value.slice(prefix.length), " ") || undefined;
  }
}
