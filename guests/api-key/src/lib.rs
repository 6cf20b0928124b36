//! Accepts API keys in `x-api-key`. `configs` maps the SHA-256 of each key, in hex, to an id, so it holds no key.
//! An id written as `service:ci` is a service.
//!
//! An unknown key is left to the next entry, which may have keys of its own. A plain hash is enough for
//! keys that are long and random. For passwords, see `htpasswd`.

wit_bindgen::generate!({ world: "configured-authenticator" });

use portcullis::auth::{config, types::ActorKind};
use sha2::{Digest, Sha256};

/// Unlike the standard library's copy, it uses the heap that it starts with. Growing memory would cost
/// every instance two system calls.
#[cfg(target_family = "wasm")]
#[global_allocator]
static ALLOCATOR: dlmalloc::GlobalDlmalloc = dlmalloc::GlobalDlmalloc;

struct ApiKey;
export!(ApiKey);

impl Guest for ApiKey {
    fn init() -> Result<(), String> {
        let hashes = config::keys();
        let is_hash = |key: &String| key.len() == 64 && key.bytes().all(|digit| HEX.contains(&digit));
        if hashes.is_empty() || !hashes.iter().all(is_hash) {
            return Err("configs must map the SHA-256 of each API key, in lower-case hex, to an id".into());
        }
        Ok(())
    }

    fn authenticate(headers: Headers) -> Option<Actor> {
        let (_, key) = headers.iter().find(|(name, _)| name == "x-api-key")?;
        // The time that this look-up takes can only tell about hashes, not about keys.
        let id = config::get(&hex(&Sha256::digest(key)))?;
        let (kind, id) = match id.strip_prefix("service:") {
            Some(service) => (ActorKind::Service, service.to_owned()),
            None => (ActorKind::User, id),
        };
        Some(Actor { kind, id, attributes: Vec::new() })
    }
}

const HEX: &[u8; 16] = b"0123456789abcdef";

fn hex(bytes: &[u8]) -> String {
    let mut text = String::with_capacity(2 * bytes.len());
    text.extend(bytes.iter().flat_map(|byte| [byte >> 4, byte & 15]).map(|digit| char::from(HEX[usize::from(digit)])));
    text
}
