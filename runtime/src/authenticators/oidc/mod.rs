//! `oidc`: bearer JWTs from an outside issuer.

mod key;
mod key_set;

use std::{any::Any, collections::BTreeMap, sync::Arc};

use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD as BASE64};
use jsonwebtoken::{Algorithm, AlgorithmFamily};
use schemars::JsonSchema;
use serde::Deserialize;
use serde_json::{Map, Value};

use self::{
    key::{Key, Signed},
    key_set::{KeySet, Source},
};
use crate::{
    Actor, RefusalCode, Request,
    chain::{AttributeHeader, Check, Entry, Role, Rules, Run, Verdict, check_name},
    clock::now_ms,
    error::{Error, Result},
    list::List,
    net::{Fetcher, SafeUrl},
    units::{FilePath, Span},
};

/// How far ahead of ours an issuer's clock may run. Expiry gets no such grace.
const CLOCK_SKEW_SECONDS: f64 = 5.0;

/// Bearer JWTs from an outside issuer.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields, rename_all = "camelCase")]
#[schemars(rename = "OidcEntry")]
pub(crate) struct Settings {
    /// Default: `oidc`.
    name: Option<String>,
    configs: Configs,
    /// The ids that it may yield. Default: any that is not reserved.
    actors: Option<List>,
    /// Claims, each with the header that carries its value to the service.
    #[serde(default)]
    attribute_headers: BTreeMap<String, AttributeHeader>,
    /// Let policies apply to its actors on Portcullis's own API.
    #[serde(default)]
    privileged: bool,
}

#[derive(Debug, Clone, Default, Deserialize, JsonSchema)]
#[serde(default, deny_unknown_fields, rename_all = "camelCase")]
#[schemars(rename = "OidcConfigs")]
struct Configs {
    /// The exact `iss` values that these keys speak for.
    trusted_issuers: List,
    /// `aud` must hold one of these.
    allowed_audiences: List,
    /// Skip the audience check, as DataHub's fixed-key authenticator does. Only with `publicKey`.
    any_audience: bool,
    jwks_uri: Option<SafeUrl>,
    /// Default: the issuer's well-known address, if no other source of keys is given.
    discovery_uri: Option<SafeUrl>,
    /// A fixed key, as PEM or base64 DER.
    public_key: Option<String>,
    /// The algorithms to accept. Default: any that fits the key.
    algorithm: List,
    /// Default: `sub`.
    user_id_claim: Option<String>,
    /// Write ids as DataHub does: `__oauth_<issuer>_<claim>`.
    datahub_ids: bool,
    /// Claims to copy into the actor's attributes.
    attributes: List,
    /// How often to fetch the keys. Default: 5m.
    refresh_interval: Option<Span>,
    /// How long keys serve after the last good fetch. Default: 1h.
    max_key_age: Option<Span>,
    /// PEM certificates to trust instead of the system's.
    ca_file: Option<FilePath>,
}

enum Keys {
    Fixed(Key),
    Fetched(Arc<KeySet>),
}

struct Oidc {
    configs: Configs,
    algorithms: Vec<Algorithm>,
    keys: Keys,
}

pub(crate) fn entry(settings: &Settings) -> Result<Entry> {
    let name = settings.name.as_deref().unwrap_or("oidc");
    check_name(name)?;
    let mut configs = settings.configs.clone();
    configs.attributes.0.extend(settings.attribute_headers.keys().cloned());
    if configs.trusted_issuers.is_empty() {
        return Err(Error::invalid("configs.trustedIssuers: name at least one issuer"));
    }
    if configs.any_audience && configs.public_key.is_some() {
        tracing::warn!(entry = name, "this entry checks no audience; set `allowedAudiences`");
    } else if configs.allowed_audiences.is_empty() || configs.any_audience {
        return Err(Error::invalid(
            "configs.allowedAudiences: name at least one, or tokens meant for other services would pass",
        ));
    }
    let algorithm = |name: &str| {
        public_algorithm(name).ok_or_else(|| {
            Error::invalid(format_args!("configs.algorithm: {name:?} is none of RS*, PS*, ES256, ES384 and EdDSA"))
        })
    };
    // No algorithm's name holds a comma, so one in a list's item can only part two names.
    let algorithms = configs.algorithm.iter().flat_map(|item| item.split(',')).map(str::trim);
    let oidc = Oidc {
        algorithms: algorithms.filter(|name| !name.is_empty()).map(algorithm).collect::<Result<_>>()?,
        keys: keys(name, &configs)?,
        configs,
    };
    let rules = Rules {
        actors: settings.actors.clone().map(|actors| actors.0),
        attribute_headers: settings.attribute_headers.clone(),
        privileged: settings.privileged,
        ..Rules::default()
    };
    Ok(Entry::new(name, "oidc", Role::Configured, rules, oidc))
}

/// Never an HMAC, for which the issuer's public key could pass as the secret.
fn public_algorithm(name: &str) -> Option<Algorithm> {
    name.parse().ok().filter(|algorithm| !AlgorithmFamily::Hmac.algorithms().contains(algorithm))
}

fn keys(name: &str, configs: &Configs) -> Result<Keys> {
    let discover = |url: &str| {
        const WELL_KNOWN: &str = "/.well-known/openid-configuration";
        let url = if url.contains("/.well-known/") {
            url.to_owned()
        } else {
            format!("{}{WELL_KNOWN}", url.trim_end_matches('/'))
        };
        let url = url.parse().map_err(|cause| {
            Error::invalid(format_args!("configs: cannot discover the keys ({cause}); set `jwksUri`"))
        })?;
        Ok::<_, Error>(Source::Discovery { url, issuers: configs.trusted_issuers.to_vec() })
    };
    let source = match (&configs.public_key, &configs.jwks_uri, &configs.discovery_uri, &*configs.trusted_issuers) {
        (Some(key), None, None, _) => {
            return Key::from_public_key(key).map(Keys::Fixed).map_err(|error| error.at("configs.publicKey"));
        }
        (None, Some(url), _, _) => Source::Direct(url.clone()),
        (None, None, Some(url), _) => discover(url.as_str())?,
        (None, None, None, [issuer]) => discover(issuer)?,
        _ => return Err(Error::invalid("configs: give one of `jwksUri`, `discoveryUri` and `publicKey`")),
    };
    let refresh = configs.refresh_interval.unwrap_or(Span::seconds(300)).max(Span::seconds(1));
    let max_age = configs.max_key_age.unwrap_or(Span::seconds(3600));
    if max_age <= refresh {
        return Err(Error::invalid("configs.maxKeyAge: must be longer than `refreshInterval`"));
    }
    Ok(Keys::Fetched(KeySet::start(name, source, Fetcher::new(configs.ca_file.as_ref())?, refresh.0, max_age.0)))
}

#[derive(Deserialize)]
struct Header {
    alg: String,
    kid: Option<String>,
    crit: Option<Value>,
}

fn json<T: serde::de::DeserializeOwned>(part: &str) -> Option<T> {
    serde_json::from_slice(&BASE64.decode(part).ok()?).ok()
}

#[async_trait::async_trait]
impl Check for Oidc {
    fn inherit(&self, previous: &dyn Any) {
        if let (Keys::Fetched(keys), Some(Self { keys: Keys::Fetched(previous), .. })) =
            (&self.keys, previous.downcast_ref())
        {
            keys.inherit(previous);
        }
    }

    async fn check(&self, request: &Request<'_>, _: &mut Run<'_>) -> Verdict {
        let Some(token) = request.bearer() else {
            return Verdict::Skip;
        };
        let parts = str::from_utf8(token).ok().and_then(|token| {
            let (message, signature) = token.rsplit_once('.')?;
            let (header, claims) = message.split_once('.')?;
            Some((message, signature, header, json::<Map<String, Value>>(claims)?))
        });
        let Some((message, signature, header, claims)) = parts else { return Verdict::Abstain(None) };
        // The issuer is read unverified only to learn whose keys to verify with.
        let Some(issuer) =
            self.configs.trusted_issuers.iter().find(|issuer| claims.get("iss").is_some_and(|iss| iss == *issuer))
        else {
            return Verdict::Abstain(Some("a JWT of another issuer"));
        };
        let Some((header, signature)) =
            json::<Header>(header).filter(|header| header.crit.is_none()).zip(BASE64.decode(signature).ok())
        else {
            return Verdict::invalid("the token's header or signature is malformed");
        };
        let Some(algorithm) =
            public_algorithm(&header.alg).filter(|used| self.algorithms.is_empty() || self.algorithms.contains(used))
        else {
            return Verdict::invalid("the token's algorithm is not allowed");
        };
        let signed = Signed { algorithm, kid: header.kid, message, signature };
        let verified = match &self.keys {
            Keys::Fixed(key) => Ok(key.verifies(&signed)),
            Keys::Fetched(keys) => keys.verify(&signed).await,
        };
        match verified {
            Ok(true) => self.judge(issuer, &claims),
            Ok(false) => Verdict::invalid("no key of the issuer verifies the token"),
            Err(error) => Verdict::Unavailable(error.to_string().into()),
        }
    }
}

impl Oidc {
    /// RFC 7519, section 4.1.
    fn judge(&self, issuer: &str, claims: &Map<String, Value>) -> Verdict {
        let (configs, now) = (&self.configs, now_ms() as f64 / 1000.0);
        let audiences =
            claims.get("aud").map_or(&[][..], |aud| aud.as_array().map_or(std::slice::from_ref(aud), Vec::as_slice));
        if !configs.any_audience
            && !audiences.iter().any(|aud| configs.allowed_audiences.iter().any(|allowed| aud == allowed))
        {
            return Verdict::invalid("the token is for another audience, or for none");
        }
        match claims.get("exp").and_then(Value::as_f64) {
            None => return Verdict::invalid("the token has no expiry"),
            Some(expiry) if now >= expiry => {
                return Verdict::Reject(RefusalCode::Expired, "the token has expired".into());
            }
            Some(_) => {}
        }
        if claims.get("nbf").is_some_and(|start| start.as_f64().is_none_or(|start| start > now + CLOCK_SKEW_SECONDS)) {
            return Verdict::invalid("the token is not valid yet");
        }
        let id = match claimed_id(claims, configs.user_id_claim.as_deref()) {
            Ok(id) if configs.datahub_ids => {
                let issuer = issuer
                    .replace("https://", "")
                    .replace("http://", "")
                    .replace(|c: char| !c.is_ascii_alphanumeric(), "_");
                format!("__oauth_{issuer}_{id}")
            }
            Ok(id) => id,
            Err(why) => return Verdict::invalid(why),
        };
        let copy = |actor: Actor, name: &String| match claims.get(name) {
            None | Some(Value::Null) => actor,
            Some(Value::String(text)) => actor.with_attribute(name, text),
            Some(value) => actor.with_attribute(name, value.to_string()),
        };
        Verdict::Accept(configs.attributes.iter().fold(Actor::user(id), copy))
    }
}

/// The id in a verified token's claims.
pub(crate) fn claimed_id(claims: &Map<String, Value>, claim: Option<&str>) -> Result<String, String> {
    let claim = claim.unwrap_or("sub");
    // Anyone can type anyone's address into a profile.
    if claim == "email" && claims.get("email_verified").is_some_and(|verified| verified == false || verified == "false")
    {
        return Err("the issuer has not verified the token's e-mail address".into());
    }
    match claims.get(claim) {
        Some(Value::String(id)) if !id.is_empty() => Ok(id.clone()),
        Some(Value::Number(id)) => Ok(id.to_string()),
        _ => Err(format!("the token has no `{claim}` claim")),
    }
}
