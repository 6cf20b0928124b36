//! One request's way down the chain.

use std::{
    fmt::Write,
    sync::Arc,
    time::{Duration, Instant},
};

use http::header;

use super::{
    call::{ChainContext, EntryCall},
    entry::{Entry, Stage},
    headers::{carries, is_secret_header},
    identity::Identity,
    outcome::{EntryOutcome, Usage},
};
use crate::{
    refusal::{Refusal, RefusalCode, RefusalWithReason},
    request::Request,
};

/// The chain's answer for one request.
pub(crate) type Decision = Result<Identity, RefusalWithReason>;

/// One entry's part in an explained request.
pub(crate) struct EntryStep {
    pub(crate) entry: Arc<Entry>,
    pub(crate) outcome: EntryOutcome,
    pub(crate) time: Duration,
    #[cfg_attr(not(feature = "router"), expect(dead_code))]
    pub(crate) usage: Option<Usage>,
}

/// What a request holds that some entry could take for a credential.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
enum Credential {
    None,
    /// A cookie, or a header that an entry names and that holds no secret, such as `Host`.
    Weak,
    /// A `Cookie` header that a guest names. Only the guest can tell whether its own cookie is among those.
    GuestsCookies,
    /// A header that holds a secret. Cookies are then ignored.
    InHeader,
}

impl Credential {
    fn of(request: &Request<'_>, context: &ChainContext) -> Result<Self, RefusalWithReason> {
        let carried = || context.credential_headers.iter().filter(|name| carries(request, name));
        match request.headers.get_all(header::AUTHORIZATION).iter().count() {
            2.. => Err(RefusalWithReason {
                refusal: Refusal::two_authorization_headers(),
                reason: "two Authorization headers".into(),
                may_be_anonymous: false,
            }),
            1 => Ok(Self::InHeader),
            0 if carried().any(|name| is_secret_header(name) && name != header::COOKIE) => Ok(Self::InHeader),
            0 if carried().any(|name| name == header::COOKIE) => Ok(Self::GuestsCookies),
            0 if context.credential_cookies.iter().any(|name| request.cookie(name).is_some()) => Ok(Self::Weak),
            0 if carried().next().is_some() || request.session_cookie().is_some() => Ok(Self::Weak),
            0 => Ok(Self::None),
        }
    }
}

/// What is known of a request while its entries are asked.
pub(super) struct Walk<'a> {
    request: &'a Request<'a>,
    context: &'a ChainContext,
    credential: Credential,
    /// Set in a dry run, which lists its steps here and counts nothing.
    steps: Option<&'a mut Vec<EntryStep>>,
    last_step_ended: Instant,
    an_entry_failed: bool,
    an_entry_was_unavailable: bool,
    /// What the entries have said so far, for the log.
    reasons: String,
    /// The entries that abstained without a reason, as guests do.
    silent: Vec<&'a str>,
}

impl<'a> Walk<'a> {
    pub(super) fn start(
        request: &'a Request<'a>,
        context: &'a ChainContext,
        steps: Option<&'a mut Vec<EntryStep>>,
    ) -> Result<Self, RefusalWithReason> {
        Ok(Self {
            request,
            context,
            credential: Credential::of(request, context)?,
            steps,
            last_step_ended: Instant::now(),
            an_entry_failed: false,
            an_entry_was_unavailable: false,
            reasons: String::new(),
            silent: Vec::new(),
        })
    }

    /// The decision, and the stage of the entry that made it, if one did.
    pub(super) async fn through(&mut self, entries: &'a [Arc<Entry>]) -> (Decision, Option<Stage>) {
        let has_header_credential = matches!(self.credential, Credential::InHeader | Credential::GuestsCookies);
        let first = self.ask(entries.iter(), has_header_credential).await;
        if first.0.is_ok() || self.credential != Credential::GuestsCookies {
            return first;
        }
        // A browser sends stale and unrelated cookies unasked, so those must not hide the session or an issuer's cookie.
        let cookie_readers = entries.iter().filter(|entry| entry.stage == Stage::Token || entry.rules.cookie.is_some());
        let second = self.ask(cookie_readers, false).await;
        if second.1.is_some() { second } else { first }
    }

    async fn ask(
        &mut self,
        entries: impl Iterator<Item = &'a Arc<Entry>>,
        has_header_credential: bool,
    ) -> (Decision, Option<Stage>) {
        let dry_run = self.steps.is_some();
        for entry in entries {
            if entry.rules.shadow && !dry_run {
                continue;
            }
            let mut call = EntryCall { has_header_credential, dry_run, ..EntryCall::new(self.context) };
            let outcome = match entry.stage {
                Stage::Anonymous if !self.may_be_anonymous() => EntryOutcome::Skip,
                _ => entry.authenticate(self.request, &mut call).await,
            };
            if matches!(outcome, EntryOutcome::Skip) && !dry_run {
                continue;
            }
            self.record(entry, &outcome, &mut call);
            if !entry.rules.shadow
                && let Some(decision) = self.apply(entry, outcome, &call)
            {
                return (decision, Some(entry.stage));
            }
        }
        (Err(self.nobody_accepted()), None)
    }

    fn may_be_anonymous(&self) -> bool {
        self.credential == Credential::None && !self.an_entry_failed && !self.an_entry_was_unavailable
    }

    fn record(&mut self, entry: &Arc<Entry>, outcome: &EntryOutcome, call: &mut EntryCall<'_>) {
        let now = Instant::now();
        let time = now - std::mem::replace(&mut self.last_step_ended, now);
        match &mut self.steps {
            Some(steps) => {
                steps.push(EntryStep { entry: entry.clone(), outcome: outcome.clone(), time, usage: call.usage.take() })
            }
            None => entry.stats().record(&entry.name, outcome, time, call),
        }
    }

    /// The decision, if `outcome` ends the walk.
    fn apply(&mut self, entry: &'a Arc<Entry>, outcome: EntryOutcome, call: &EntryCall<'_>) -> Option<Decision> {
        if let Some(reason) = outcome.reason() {
            let separator = if self.reasons.is_empty() { "" } else { "; " };
            let _ = write!(self.reasons, "{separator}{}: {reason}", entry.name);
        } else if matches!(outcome, EntryOutcome::Abstain(_)) {
            self.silent.push(&entry.name);
        }
        let code = match outcome {
            EntryOutcome::Accept(actor) => {
                let EntryCall { provisional, expires_at_ms, .. } = *call;
                return Some(Ok(Identity { actor, entry: entry.clone(), provisional, expires_at_ms, assertion: None }));
            }
            EntryOutcome::Reject(rejection, _) => rejection.into(),
            EntryOutcome::Halt(_) => RefusalCode::Unavailable,
            EntryOutcome::Failed(_) if entry.rules.reject_on_failure => RefusalCode::InvalidCredentials,
            EntryOutcome::Skip | EntryOutcome::Abstain(_) | EntryOutcome::Failed(_) | EntryOutcome::Unavailable(_) => {
                self.an_entry_failed |= matches!(outcome, EntryOutcome::Failed(_));
                self.an_entry_was_unavailable |= matches!(outcome, EntryOutcome::Unavailable(_));
                return None;
            }
        };
        Some(Err(RefusalWithReason::new(code, std::mem::take(&mut self.reasons))))
    }

    fn nobody_accepted(&mut self) -> RefusalWithReason {
        let code = match self.credential {
            _ if self.an_entry_was_unavailable => RefusalCode::Unavailable,
            Credential::None => RefusalCode::NoCredentials,
            Credential::Weak | Credential::GuestsCookies | Credential::InHeader => RefusalCode::InvalidCredentials,
        };
        let mut reason = std::mem::take(&mut self.reasons);
        if reason.is_empty() {
            reason.push_str("no entry accepted");
        }
        if !self.silent.is_empty() {
            let _ = write!(reason, "; abstained: {}", self.silent.join(", "));
        }
        RefusalWithReason { refusal: Refusal::new(code), reason, may_be_anonymous: self.may_be_anonymous() }
    }
}

#[cfg(test)]
mod tests {
    use http::{HeaderMap, HeaderName};

    use super::*;
    use crate::{
        actor::Actor,
        chain::{DynAuthenticator, EntryKind, EntryRules, Failure, FailureKind},
        refusal::Rejection,
    };

    struct Says(EntryOutcome);

    impl DynAuthenticator for Says {
        fn authenticate_now(&self, _: &Request<'_>, _: &mut EntryCall<'_>) -> Option<EntryOutcome> {
            Some(self.0.clone())
        }
    }

    fn entry(stage: Stage, outcome: EntryOutcome) -> Arc<Entry> {
        Arc::new(Entry::new("entry", EntryKind::Native, stage, EntryRules::default(), Says(outcome)))
    }

    fn accepts(id: &str) -> EntryOutcome {
        EntryOutcome::Accept(Actor::user(id))
    }

    /// The id, or the refusal's code, for a request without headers.
    async fn decision(entries: &[Arc<Entry>]) -> String {
        let (headers, context) = (HeaderMap::new(), ChainContext::default());
        match Walk::start(&Request::new(&headers), &context, None).ok().unwrap().through(entries).await.0 {
            Ok(identity) => identity.actor.id().to_owned(),
            Err(refused) => refused.refusal.code().as_str().to_owned(),
        }
    }

    #[tokio::test]
    async fn each_outcome_ends_the_walk_or_lets_it_go_on() {
        for (first, before_an_entry, before_anonymous) in [
            (EntryOutcome::Skip, "next", "next"),
            (EntryOutcome::Abstain(None), "next", "next"),
            (accepts("first"), "first", "first"),
            (accepts("datahub"), "next", "no_credentials"),
            (EntryOutcome::Failed(Failure::new(FailureKind::Trap, "")), "next", "no_credentials"),
            (EntryOutcome::Unavailable("".into()), "next", "unavailable"),
            (EntryOutcome::Halt("".into()), "unavailable", "unavailable"),
            (EntryOutcome::Reject(Rejection::Expired, "".into()), "expired", "expired"),
        ] {
            for (stage, expected) in [(Stage::Configured, before_an_entry), (Stage::Anonymous, before_anonymous)] {
                let entries = [entry(Stage::Configured, first.clone()), entry(stage, accepts("next"))];
                assert_eq!(decision(&entries).await, expected, "{first:?} before {stage:?}");
            }
        }
    }

    #[tokio::test]
    async fn a_refusals_reason_names_the_entries_that_abstained() {
        let (headers, context) = (HeaderMap::new(), ChainContext::default());
        let entries = [EntryOutcome::Skip, EntryOutcome::Abstain(None)].map(|says| entry(Stage::Configured, says));
        let (decision, _) = Walk::start(&Request::new(&headers), &context, None).ok().unwrap().through(&entries).await;
        assert_eq!(decision.err().unwrap().reason, "no entry accepted; abstained: entry");
    }

    #[test]
    fn only_a_header_that_holds_a_secret_displaces_the_cookie() {
        let context = ChainContext {
            credential_headers: ["host", "x-key"].map(HeaderName::from_static).into(),
            ..ChainContext::default()
        };
        for (sent, expected) in [
            (&[("x-other", "1")][..], Some(Credential::None)),
            (&[("cookie", "PLAY_SESSION=t")], Some(Credential::Weak)),
            (&[("host", "h")], Some(Credential::Weak)),
            (&[("host", "h"), ("x-key", "k")], Some(Credential::InHeader)),
            (&[("authorization", "")], Some(Credential::InHeader)),
            (&[("authorization", "a"), ("authorization", "a")], None),
        ] {
            let headers = sent.iter().map(|(name, value)| (name.parse().unwrap(), value.parse().unwrap())).collect();
            assert_eq!(Credential::of(&Request::new(&headers), &context).ok(), expected, "{sent:?}");
        }
    }
}
