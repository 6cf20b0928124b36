//! The WIT interfaces, answered from the test's [`Host`](super::Host).

pub(crate) mod config {
    use crate::fake::CURRENT;

    pub(crate) fn get(key: &str) -> Option<String> {
        CURRENT.with_borrow(|host| host.configs.get(key).cloned())
    }

    pub(crate) fn keys() -> Vec<String> {
        CURRENT.with_borrow(|host| host.configs.keys().cloned().collect())
    }
}

pub(crate) mod request {
    use crate::fake::CURRENT;

    fn part(index: usize) -> Option<String> {
        CURRENT.with_borrow(|host| Some(host.line.as_ref()?[index].clone()))
    }

    pub(crate) fn method() -> Option<String> {
        part(0)
    }

    pub(crate) fn authority() -> Option<String> {
        part(1)
    }

    pub(crate) fn path_with_query() -> Option<String> {
        part(2)
    }
}

pub(crate) mod connection {
    use crate::{Certificate, fake::CURRENT};

    pub(crate) fn client_address() -> Option<String> {
        CURRENT.with_borrow(|host| host.address.clone())
    }

    pub(crate) fn client_certificate() -> Option<Certificate> {
        CURRENT.with_borrow(|host| host.certificate.clone())
    }
}

pub(crate) mod crypto {
    use hmac::{Mac, SimpleHmac};
    use sha2::Digest;

    use crate::{crypto::Hash, fake::CURRENT};

    macro_rules! with_hash {
        ($hash:expr, $compute:ident($($argument:expr),*)) => {
            match $hash {
                Hash::Sha1 => $compute::<sha1::Sha1>($($argument),*),
                Hash::Sha256 => $compute::<sha2::Sha256>($($argument),*),
                Hash::Sha384 => $compute::<sha2::Sha384>($($argument),*),
                Hash::Sha512 => $compute::<sha2::Sha512>($($argument),*),
            }
        };
    }

    pub(crate) fn digest(hash: Hash, data: &[u8]) -> Vec<u8> {
        fn compute<H: Digest>(data: &[u8]) -> Vec<u8> {
            H::digest(data).to_vec()
        }
        with_hash!(hash, compute(data))
    }

    pub(crate) fn hmac(hash: Hash, key: &[u8], data: &[u8]) -> Vec<u8> {
        fn compute<H: Digest + hmac::digest::core_api::BlockSizeUser>(key: &[u8], data: &[u8]) -> Vec<u8> {
            let mac = SimpleHmac::<H>::new_from_slice(key).expect("HMAC takes a key of any length");
            mac.chain_update(data).finalize().into_bytes().to_vec()
        }
        with_hash!(hash, compute(key, data))
    }

    pub(crate) fn equal(a: &[u8], b: &[u8]) -> bool {
        a == b
    }

    pub(crate) fn verify(_: &str, _: &str, message: &[u8], signature: &[u8]) -> Result<bool, String> {
        Ok(CURRENT.with_borrow(|host| host.signatures.contains(&(message.to_vec(), signature.to_vec()))))
    }

    pub(crate) fn verify_password(password: &[u8], hash: &str) -> Result<bool, String> {
        let right = CURRENT.with_borrow(|host| host.passwords.get(hash).cloned());
        Ok(right.ok_or("the test has not said whose hash this is")? == password)
    }
}

pub(crate) mod jwt {
    use std::time::UNIX_EPOCH;

    use crate::{
        export::portcullis::auth::jwt::{Problem, Rules},
        fake::CURRENT,
    };

    pub(crate) fn verify(token: &str, rules: &Rules) -> Result<String, Problem> {
        let claims = CURRENT.with_borrow(|host| host.tokens.get(token).cloned());
        let claims = claims.filter(|claims| rules.issuers.iter().any(|issuer| claims["iss"] == *issuer));
        let claims = claims.ok_or(Problem::Foreign)?;
        let named = claims["aud"].as_array().map_or(std::slice::from_ref(&claims["aud"]), Vec::as_slice);
        if !rules.audiences.is_empty() && !rules.audiences.iter().any(|ours| named.iter().any(|aud| aud == ours)) {
            return Err(Problem::Invalid("the token is for another audience, or for none".to_owned()));
        }
        if claims["exp"].as_f64().is_some_and(|expiry| expiry <= UNIX_EPOCH.elapsed().unwrap_or_default().as_secs_f64())
        {
            return Err(Problem::Expired);
        }
        Ok(claims.to_string())
    }
}

pub(crate) mod fetch {
    use crate::{export::portcullis::auth::fetch::Reply, fake::CURRENT};

    pub(crate) fn send(_: &str, url: &str, _: &[(String, Vec<u8>)], _: &[u8]) -> Result<Reply, String> {
        let reply = CURRENT.with_borrow(|host| host.replies.get(url).cloned());
        let (status, body) = reply.ok_or_else(|| format!("the test has no reply for {url}"))?;
        Ok(Reply { status, headers: Vec::new(), body })
    }
}

pub(crate) mod replay {
    use crate::fake::CURRENT;

    pub(crate) fn first_use(key: &[u8], _: u32) -> Result<bool, String> {
        Ok(CURRENT.with_borrow_mut(|host| host.used_keys.insert(key.to_vec())))
    }
}
