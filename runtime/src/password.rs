//! Password hashes, of a cost that we are willing to pay.

use argon2::{Argon2, Params, PasswordVerifier};

use crate::units::Size;

/// Each step doubles the work; this one takes about a second.
const MAX_BCRYPT_COST: u32 = 14;
/// Memory times passes, which also takes about a second.
const MAX_ARGON2_WORK: u64 = 1 << 30;

/// No error quotes the hash.
#[derive(Debug, PartialEq, thiserror::Error)]
pub(crate) enum HashError {
    #[error("not a bcrypt or Argon2 hash")]
    Unknown,
    #[error("the bcrypt cost must be from 4 to 14")]
    BcryptCost,
    #[error("the Argon2 hash is malformed")]
    Argon2Form,
    #[error("the Argon2 hash's memory times its passes is more than 1 GiB")]
    Argon2Work,
    #[error("the Argon2 hash needs {0} of memory, which is more than `limits.memory`")]
    Argon2Memory(Size),
}

pub(crate) enum PasswordHash {
    Bcrypt(String),
    Argon2(Box<argon2::PasswordHash>),
}

impl PasswordHash {
    pub(crate) fn parse(text: &str, max_memory: Size) -> Result<Self, HashError> {
        if text.starts_with("$argon2") {
            return Self::parse_argon2(text, max_memory);
        }
        match text.parse::<bcrypt::HashParts>().map_err(|_| HashError::Unknown)?.get_cost() {
            4..=MAX_BCRYPT_COST => Ok(Self::Bcrypt(text.to_owned())),
            _ => Err(HashError::BcryptCost),
        }
    }

    fn parse_argon2(text: &str, max_memory: Size) -> Result<Self, HashError> {
        let mut hash = argon2::PasswordHash::new(text).map_err(|_| HashError::Argon2Form)?;
        // Hashes of version 16 do not state it, and the library would assume 19.
        let version = *hash.version.get_or_insert(16);
        let number = |name| hash.params.get_decimal(name).map(u64::from).ok_or(HashError::Argon2Form);
        let (memory, passes, lanes) = (number("m")? << 10, number("t")?, number("p")?);
        if memory.saturating_mul(passes) > MAX_ARGON2_WORK {
            return Err(HashError::Argon2Work);
        }
        if memory > max_memory.0 {
            return Err(HashError::Argon2Memory(Size(memory)));
        }
        let is_whole = lanes <= Params::MAX_P_COST.into()
            && hash.params.iter().count() == 3
            && Params::try_from(&hash).is_ok()
            && argon2::Algorithm::try_from(hash.algorithm.as_str()).is_ok()
            && argon2::Version::try_from(version).is_ok()
            && hash.salt.is_some()
            && hash.hash.is_some();
        if is_whole { Ok(Self::Argon2(hash.into())) } else { Err(HashError::Argon2Form) }
    }

    /// Blocks for up to about a second. An error means that the system had no memory for it.
    pub(crate) fn verify(&self, password: &[u8]) -> Result<bool, &'static str> {
        const FAILED: &str = "the hash could not be computed";
        match self {
            // bcrypt repeats the password with a NUL between, so `a\0a` would pass for `a`.
            Self::Bcrypt(_) if password.contains(&0) => Ok(false),
            Self::Bcrypt(hash) => bcrypt::verify(password, hash).map_err(|_| FAILED),
            Self::Argon2(hash) => match Argon2::default().verify_password(password, &**hash) {
                Ok(()) => Ok(true),
                Err(argon2::password_hash::Error::PasswordInvalid) => Ok(false),
                Err(_) => Err(FAILED),
            },
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TAIL: &str = "$c29tZXNhbHQ$AAAAAAAAAAAAAAAAAAAAAA";

    fn refusal(text: &str) -> Option<HashError> {
        PasswordHash::parse(text, Size(64 << 20)).err()
    }

    #[test]
    fn a_cost_is_refused_before_it_is_paid() {
        for (costs, expected) in [
            ("m=65536,t=16,p=4", None),
            ("m=65536,t=17,p=4", Some(HashError::Argon2Work)),
            ("m=4294967295,t=4294967295,p=1", Some(HashError::Argon2Work)),
            ("m=131072,t=1,p=1", Some(HashError::Argon2Memory(Size(128 << 20)))),
            ("m=8,t=1,p=4294967295", Some(HashError::Argon2Form)),
            ("m=8,t=1,p=1,m=4000000", Some(HashError::Argon2Form)),
            ("m=8,t=0,p=1", Some(HashError::Argon2Form)),
            ("t=1,p=1", Some(HashError::Argon2Form)),
        ] {
            assert_eq!(refusal(&format!("$argon2id$v=19${costs}{TAIL}")), expected, "{costs}");
        }
        let cheap = bcrypt::hash("", 4).unwrap();
        assert_eq!(refusal(&cheap.replace("$04$", "$14$")), None);
        assert_eq!(refusal(&cheap.replace("$04$", "$15$")), Some(HashError::BcryptCost));
    }

    #[test]
    fn a_damaged_hash_is_refused_or_matches_nothing() {
        let (whole, mut random, mut parsed) =
            (format!("$argon2id$v=19$m=8,t=1,p=1{TAIL}"), fastrand::Rng::with_seed(1), 0);
        for _ in 0..2000 {
            let (mut text, at) = (whole.clone(), random.usize(..whole.len()));
            let piece = random.choice(["$", ",", "=", "1", "A", "é", ""]).unwrap();
            text.replace_range(at..(at + random.usize(..3)).min(whole.len()), piece);
            if let Ok(hash) = PasswordHash::parse(&text, Size(1 << 20)) {
                assert_eq!(hash.verify(b""), Ok(false), "{text}");
                parsed += 1;
            }
        }
        assert!(parsed > 100);
    }
}
