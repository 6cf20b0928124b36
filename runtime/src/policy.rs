//! Who may do what on Portcullis's own API. Whatever no policy grants is refused.

use std::{collections::BTreeMap, str::FromStr};

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

use crate::{
    actor::{self, Actor},
    error::{Error, ErrorKind, Result},
    issuer::attribute_matches,
    list::List,
    secret::Secret,
};

/// The `tracing` target of lines that record a change or a refused privilege.
pub(crate) const AUDIT: &str = "portcullis::audit";

/// What a caller needs before any policy applies to it.
const STANDING: &str = "a token that Portcullis vouches for, or an entry with `privileged: true`";

/// Something that a policy can grant.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Serialize, Deserialize, JsonSchema)]
#[serde(rename_all = "SCREAMING_SNAKE_CASE")]
pub(crate) enum Privilege {
    GeneratePersonalAccessTokens,
    ManageAccessTokens,
    ManageServiceAccounts,
    ManageAuthenticators,
}

impl Privilege {
    const ALL: [Self; 4] = [
        Self::GeneratePersonalAccessTokens,
        Self::ManageAccessTokens,
        Self::ManageServiceAccounts,
        Self::ManageAuthenticators,
    ];

    fn as_str(self) -> &'static str {
        match self {
            Self::GeneratePersonalAccessTokens => "GENERATE_PERSONAL_ACCESS_TOKENS",
            Self::ManageAccessTokens => "MANAGE_ACCESS_TOKENS",
            Self::ManageServiceAccounts => "MANAGE_SERVICE_ACCOUNTS",
            Self::ManageAuthenticators => "MANAGE_AUTHENTICATORS",
        }
    }
}

impl FromStr for Privilege {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        Self::ALL.into_iter().find(|privilege| privilege.as_str() == text).ok_or_else(|| {
            format!("unknown value {text:?}; expected one of {}", Self::ALL.map(Self::as_str).join(", "))
        })
    }
}

/// Grants privileges to those who match both `actors` and `attributes`, as far as these are given.
#[derive(Debug, Clone, Deserialize, JsonSchema)]
#[serde(deny_unknown_fields)]
pub(crate) struct Policy {
    /// Actor ids; `*` stands for any run of characters.
    pub(crate) actors: Option<List>,
    /// Each attribute must be, or hold, one of its values.
    #[serde(default)]
    pub(crate) attributes: BTreeMap<String, List>,
    privileges: List<Privilege>,
}

impl Policy {
    /// `is_written` says whether the config has a key at all. Left empty, it would grant more than its writer meant.
    pub(crate) fn check(&self, is_written: impl Fn(&str) -> bool) -> Result<()> {
        let conditions = [("actors", self.actors.is_none()), ("attributes", self.attributes.is_empty())];
        if let Some((key, _)) = conditions.into_iter().find(|(key, is_unset)| *is_unset && is_written(key)) {
            return Err(Error::invalid_key(key, "this is empty; give it a value, or leave it out"));
        }
        if self.actors.is_none() && self.attributes.is_empty() {
            return Err(Error::invalid("a policy needs `actors`, `attributes` or both"));
        }
        match self.attributes.iter().find(|(_, values)| values.is_empty()) {
            Some((name, _)) => Err(Error::invalid_key("attributes", format_args!("`{name}` has no value"))),
            None => Ok(()),
        }
    }

    fn covers(&self, actor: &Actor) -> bool {
        let is_named = |patterns: &List| patterns.iter().any(|pattern| actor::matches(pattern, actor.id()));
        self.actors.as_ref().map_or(!self.attributes.is_empty(), is_named)
            && self.attributes.iter().all(|(name, allowed)| attribute_matches(actor, name, allowed))
    }
}

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Standing {
    /// Named by an entry that is not `privileged`, so not even the owner of its own tokens.
    Unprivileged,
    Ordinary,
    RootOrSystem,
}

/// Whoever calls our own API, with what they may do.
#[derive(Debug, Clone)]
pub(crate) struct Caller {
    pub(crate) id: String,
    pub(crate) privileges: Vec<Privilege>,
    /// The token that the caller came with, if it was one of ours.
    pub(crate) token: Option<Secret>,
    standing: Standing,
}

impl Caller {
    pub(crate) fn system(id: &str) -> Self {
        Self::new(&Actor::service(id), true, id, &[])
    }

    pub(crate) fn new(actor: &Actor, privileged: bool, system_id: &str, policies: &[Policy]) -> Self {
        let id = actor.id();
        let standing = match id {
            _ if !privileged => Standing::Unprivileged,
            _ if id == system_id || id == actor::ROOT => Standing::RootOrSystem,
            _ => Standing::Ordinary,
        };
        let granted = |privilege: &Privilege| match standing {
            Standing::Unprivileged => false,
            Standing::RootOrSystem => true,
            Standing::Ordinary => {
                policies.iter().any(|policy| policy.privileges.contains(privilege) && policy.covers(actor))
            }
        };
        Self {
            id: id.to_owned(),
            privileges: Privilege::ALL.into_iter().filter(granted).collect(),
            token: None,
            standing,
        }
    }

    pub(crate) fn has(&self, privilege: Privilege) -> bool {
        self.privileges.contains(&privilege)
    }

    pub(crate) fn is(&self, id: &str) -> bool {
        self.standing != Standing::Unprivileged && self.id == id
    }

    pub(crate) fn require(&self, privilege: Privilege, action: &str) -> Result<()> {
        self.allow_if(self.has(privilege), action, privilege.as_str())
    }

    pub(crate) fn require_root(&self, action: &str) -> Result<()> {
        self.allow_if(self.standing == Standing::RootOrSystem, action, "the root user or the system")
    }

    pub(crate) fn require_standing(&self, action: &str) -> Result<()> {
        self.allow_if(self.standing != Standing::Unprivileged, action, STANDING)
    }

    /// The one place where a privilege is refused, so that each refusal is audited.
    pub(crate) fn allow_if(&self, allowed: bool, action: &str, needs: &str) -> Result<()> {
        if allowed {
            return Ok(());
        }
        tracing::warn!(target: AUDIT, by = self.id, action, needs, "privilege refused");
        let also = match self.standing {
            Standing::Unprivileged if needs != STANDING => format!(", and {STANDING}"),
            _ => String::new(),
        };
        Err(Error::new(ErrorKind::Forbidden, format_args!("you may not {action}, since that needs {needs}{also}")))
    }
}
