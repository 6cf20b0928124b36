// The interfaces of wit/authenticator.wit, for editors and `tsc`.

declare module "portcullis:auth/types@1.0.0" {
  export interface Actor {
    kind: "user" | "service";
    id: string;
    attributes: [string, string][];
  }
}

declare module "portcullis:auth/config@1.0.0" {
  export function get(key: string): string | undefined;
  export function keys(): string[];
}

declare module "portcullis:auth/request@1.0.0" {
  export function method(): string | undefined;
  export function authority(): string | undefined;
  export function pathWithQuery(): string | undefined;
}

declare module "portcullis:auth/verdict@1.0.0" {
  export function reject(reason: string): void;
  export function unavailable(reason: string): void;
}
