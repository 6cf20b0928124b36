//! Accepts Basic credentials from an htpasswd file with bcrypt hashes (`htpasswd -B`), which is
//! `users` in `configs`. A name that is not in the file is left to the next entry.

wit_bindgen::generate!({ world: "configured-authenticator" });

use base64::{Engine, prelude::BASE64_STANDARD};
use portcullis::auth::{config, crypto, types::ActorKind, verdict};

struct Htpasswd;
export!(Htpasswd);

/// Each line's number, name and hash.
fn users(file: &str) -> impl Iterator<Item = (usize, &str, &str)> {
    let lines = (1..).zip(file.lines().map(str::trim)).filter(|(_, line)| !line.is_empty() && !line.starts_with('#'));
    lines.map(|(number, line)| line.split_once(':').map_or((number, line, ""), |(name, hash)| (number, name, hash)))
}

impl Guest for Htpasswd {
    fn init() -> Result<(), String> {
        let file = config::get("users").ok_or("set `users` in configs to the text of an htpasswd file")?;
        let is_bcrypt = |hash: &str| hash.starts_with("$2") && hash.len() == 60;
        let unusable = users(&file).find(|(_, _, hash)| !is_bcrypt(hash));
        unusable.map_or(Ok(()), |(line, ..)| Err(format!("line {line} of `users` has no bcrypt hash; use htpasswd -B")))
    }

    fn authenticate(headers: Headers) -> Option<Actor> {
        let (_, authorization) = headers.iter().find(|(name, _)| name == "authorization")?;
        let (_, encoded) = str::from_utf8(authorization)
            .ok()?
            .split_once(' ')
            .filter(|(scheme, _)| scheme.eq_ignore_ascii_case("basic"))?;
        let pair = String::from_utf8(BASE64_STANDARD.decode(encoded.trim()).ok()?).ok()?;
        let (name, password) = pair.split_once(':')?;

        let file = config::get("users")?;
        let known = users(&file).find(|(_, user, _)| *user == name);
        // An unknown name costs a hash too, so that the time taken does not show who exists.
        let (_, _, hash) = known.or_else(|| users(&file).next())?;
        let right = crypto::verify_password(password.as_bytes(), hash);
        known?;
        match right {
            Ok(true) => return Some(Actor { kind: ActorKind::User, id: name.to_owned(), attributes: Vec::new() }),
            Ok(false) => verdict::reject("wrong password"),
            Err(cause) => verdict::unavailable(&cause),
        }
        None
    }
}
