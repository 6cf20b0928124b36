//! One entry of the chain: its check, and the rules that the chain holds it to.

use std::collections::BTreeMap;

use http::{HeaderName, HeaderValue, header};

use super::{AttributeHeader, Failure, FailureKind, Usage, Verdict};
use crate::{
    Actor, Request,
    actor::{self, Reserved},
    credentials::{ACTOR_COOKIE, SESSION_COOKIE, cookie_value},
    error::{Error, Result},
};

const MAX_ATTRIBUTES: usize = 64;
const MAX_ATTRIBUTE_BYTES: usize = 16 << 10;
/// With the identity headers, this keeps a forward-auth reply under nginx's 4 KiB buffer.
const MAX_ATTRIBUTE_HEADER_BYTES: usize = 2048;

/// What an entry does with a request.
#[async_trait::async_trait]
pub(crate) trait Check: Send + Sync + 'static {
    /// The verdict, if it needs no waiting. Spares the fast paths a boxed future.
    fn check_now(&self, _request: &Request<'_>, _run: &Run) -> Option<Verdict> {
        None
    }

    /// Called when [`Self::check_now`] had no verdict.
    async fn check(&self, _request: &Request<'_>, _run: &mut Run) -> Verdict {
        Verdict::Skip
    }

    /// Drops remembered answers.
    fn forget(&self) {}
}

/// What the chain tells a check, and what it hears back besides the verdict.
#[derive(Default)]
pub(crate) struct Run {
    /// The request has a credential other than our cookie.
    pub(crate) header_credential: bool,
    /// A dry run: use no cache and leave no trace.
    pub(crate) explain: bool,
    pub(crate) cached: bool,
    pub(crate) usage: Option<Usage>,
}

/// Where an entry stands in the chain.
#[derive(Debug, Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Role {
    System,
    Token,
    Configured,
    Uploaded,
    Anonymous,
}

#[derive(Debug, Clone, Default)]
pub(crate) struct Rules {
    /// The entry is skipped when it names headers and none is present.
    pub(crate) headers: Vec<HeaderName>,
    /// `None` allows any id that is not reserved.
    pub(crate) actors: Option<Vec<String>>,
    pub(crate) attribute_headers: BTreeMap<String, AttributeHeader>,
    pub(crate) privileged: bool,
    pub(crate) shadow: bool,
    pub(crate) reject_on_failure: bool,
}

pub(crate) struct Entry {
    pub(crate) name: String,
    pub(crate) name_header: HeaderValue,
    /// Its `type`.
    pub(crate) kind: &'static str,
    pub(crate) role: Role,
    pub(crate) rules: Rules,
    pub(crate) check: Box<dyn Check>,
}

impl Entry {
    pub(crate) fn new(name: &str, kind: &'static str, role: Role, rules: Rules, check: impl Check) -> Self {
        Self {
            name: name.to_owned(),
            name_header: actor::header_value(name),
            kind,
            role,
            rules,
            check: Box::new(check),
        }
    }

    pub(super) fn applies_to(&self, request: &Request<'_>) -> bool {
        self.rules.headers.is_empty() || self.rules.headers.iter().any(|name| carries(request, name))
    }

    pub(super) fn ask_now(&self, request: &Request<'_>, run: &Run) -> Option<Verdict> {
        if self.applies_to(request) { self.check.check_now(request, run) } else { Some(Verdict::Skip) }
    }

    /// Turns an actor that this entry may not yield into a failure.
    pub(super) fn vet(&self, verdict: Verdict, system_id: &str) -> Verdict {
        let fault = match &verdict {
            Verdict::Accept(actor) if self.role > Role::Token => {
                self.check_id(actor.id(), system_id).and_then(|()| self.check_attributes(actor)).err()
            }
            _ => None,
        };
        fault.map_or(verdict, |fault| {
            Verdict::Failed(Failure::new(FailureKind::Actor, format!("returned a forbidden actor: {fault}")))
        })
    }

    /// The id stays out of the message: a faulty entry may have put the credential there.
    fn check_id(&self, id: &str, system_id: &str) -> Result<(), &'static str> {
        actor::check_id(id)?;
        let mut matching = self.rules.actors.iter().flatten().filter(|pattern| actor::matches(pattern, id));
        match Reserved::of(id, system_id) {
            Some(Reserved::System) => Err("only `system` and `token` yield the system id"),
            // A bare `*` does not name a reserved id; `datahub` and `service_*` do.
            Some(kind) if matching.any(|pattern| Reserved::of(pattern, system_id) == Some(kind)) => Ok(()),
            Some(_) => Err("the id is reserved, and `actors` does not name it"),
            None if self.rules.actors.is_none() || matching.next().is_some() => Ok(()),
            None => Err("the id does not match `actors`"),
        }
    }

    fn check_attributes(&self, actor: &Actor) -> Result<(), &'static str> {
        let bytes: usize = actor.attributes().map(|(name, value)| name.len() + value.len()).sum();
        if actor.attributes().count() > MAX_ATTRIBUTES || bytes > MAX_ATTRIBUTE_BYTES {
            return Err("it has more than 64 attributes, or more than 16 KiB of them");
        }
        let header_bytes: usize =
            self.attribute_headers(actor).map(|(name, value)| name.as_str().len() + value.len() + 4).sum();
        if header_bytes > MAX_ATTRIBUTE_HEADER_BYTES {
            return Err("its `attributeHeaders` would take more than 2 KiB");
        }
        Ok(())
    }

    pub(super) fn attribute_headers<'a>(
        &'a self,
        actor: &'a Actor,
    ) -> impl Iterator<Item = (HeaderName, HeaderValue)> + 'a {
        self.rules.attribute_headers.iter().filter_map(|(attribute, header)| {
            let value = actor.attribute(attribute).filter(|value| !value.trim().is_empty())?;
            Some((header.0.clone(), actor::header_value(value)))
        })
    }
}

/// Whether the header `name` is present. Our own cookies do not make a `Cookie` header someone else's credential.
pub(super) fn carries(request: &Request<'_>, name: &HeaderName) -> bool {
    if name == header::COOKIE {
        return request
            .cookies()
            .any(|pair| cookie_value(pair, SESSION_COOKIE).or(cookie_value(pair, ACTOR_COOKIE)).is_none());
    }
    request.headers.contains_key(name)
}

/// Whether a header that an entry names may hold a secret, as opposed to describing the message.
pub(crate) fn is_secret_header(name: &HeaderName) -> bool {
    !matches!(name.as_str(), "host" | "date" | "digest" | "accept" | "user-agent")
        && !name.as_str().starts_with("content-")
}

/// Names appear in URLs, headers and metric labels, so they need no escaping in any.
pub(crate) fn check_name(name: &str) -> Result<()> {
    let plain = name.starts_with(|c: char| c.is_ascii_alphanumeric())
        && name.chars().all(|c| c.is_ascii_alphanumeric() || "-_.".contains(c));
    if !plain || name.len() > 64 {
        return Err(Error::invalid(
            "name: use 1 to 64 letters, digits, `-`, `_` or `.`, starting with a letter or digit",
        ));
    }
    if ["system", "token", "anonymous"].iter().any(|native| name.eq_ignore_ascii_case(native)) {
        return Err(Error::invalid(format_args!("name: `{name}` belongs to a native entry")));
    }
    Ok(())
}
