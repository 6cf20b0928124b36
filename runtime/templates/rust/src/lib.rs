wit_bindgen::generate!({ world: "authenticator" });

use portcullis::auth::{config, types::ActorKind, verdict};
use subtle::ConstantTimeEq;

struct Authenticator;
export!(Authenticator);

impl Guest for Authenticator {
    fn authenticate(headers: Headers) -> Option<Actor> {
        let (_, sent) = headers.iter().find(|(name, _)| name == "x-api-key")?;
        let (Some(key), Some(user)) = (config::get("key").filter(|key| !key.is_empty()), config::get("user")) else {
            verdict::unavailable("set `key` and `user` in configs");
            return None;
        };
        if !bool::from(sent.ct_eq(key.as_bytes())) {
            verdict::reject("wrong API key");
            return None;
        }
        Some(Actor { kind: ActorKind::User, id: user, attributes: vec![("via".into(), "api-key".into())] })
    }
}
