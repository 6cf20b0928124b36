//! `wasm`: a guest in the sandbox.

mod answers;
mod settings;

use std::sync::Arc;

use http::{HeaderName, HeaderValue, header};

use self::answers::Answers;
pub(crate) use self::settings::{Isolation, Settings};
use crate::{
    RefusalCode, Request,
    chain::{Check, Entry, Role, Run, Verdict, check_name, is_secret_header},
    credentials,
    error::Result,
    request::{RequestLine, visible_cookies},
    sandbox::{Compiled, Grants, Input, Prepared, Sandbox},
};

/// Anything shorter is no secret, and would match all over a message.
const SHORTEST_SECRET: usize = 8;

struct Wasm {
    guest: Arc<Prepared>,
    headers: Vec<HeaderName>,
    answers: Option<Answers>,
}

pub(crate) async fn entry(
    sandbox: &Arc<Sandbox>,
    name: &str,
    role: Role,
    settings: &Settings,
    compiled: Compiled,
) -> Result<Entry> {
    check_name(name)?;
    let rules = settings.rules();
    let grants = Grants::new(settings.limits, settings.configs(), &settings.allow_hosts)?;
    let guest = Prepared::new(sandbox, compiled, grants, settings.isolation == Isolation::Reuse).await?;
    let wasm = Wasm { guest, headers: rules.headers.clone(), answers: Answers::new(settings) };
    Ok(Entry::new(name, "wasm", role, rules, wasm))
}

/// Stands in for a stored guest that does not load, so that its requests fail closed.
pub(crate) fn broken_entry(name: &str, settings: &Settings) -> Entry {
    struct Broken {
        stops_chain: bool,
    }

    #[async_trait::async_trait]
    impl Check for Broken {
        async fn check(&self, _: &Request<'_>, _: &mut Run) -> Verdict {
            let reason = "it did not load; see `portcullis guest list`".into();
            if self.stops_chain {
                Verdict::Reject(RefusalCode::Unavailable, reason)
            } else {
                Verdict::Unavailable(reason)
            }
        }
    }

    let rules = settings.rules();
    let broken = Broken { stops_chain: rules.reject_on_failure };
    Entry::new(name, "broken", Role::Uploaded, rules, broken)
}

#[async_trait::async_trait]
impl Check for Wasm {
    async fn check(&self, request: &Request<'_>, run: &mut Run) -> Verdict {
        let headers = self.visible_headers(request);
        let answers = self.answers.as_ref().filter(|_| !run.explain).map(|answers| answers.about(&headers, request));
        if let Some(verdict) = answers.as_ref().and_then(|answers| answers.recall()) {
            run.cached = true;
            return verdict;
        }
        let line = if self.guest.imports_request() { RequestLine::of(request) } else { RequestLine::default() };
        let mut call = self.guest.call(Input { headers, line }).await;
        if !run.explain {
            if let Some(usage) = &mut call.usage {
                self.redact(request, &mut usage.output);
            }
            if let Verdict::Reject(_, reason) | Verdict::Unavailable(reason) = &mut call.verdict {
                self.redact(request, reason.to_mut());
            }
        }
        if let Some(answers) = answers {
            answers.remember(&call);
        }
        run.usage = call.usage;
        call.verdict
    }

    fn forget(&self) {
        self.answers.iter().for_each(Answers::clear);
    }
}

impl Wasm {
    fn visible_headers(&self, request: &Request<'_>) -> Vec<(HeaderName, HeaderValue)> {
        let shown = request.headers.iter().filter(|(name, _)| self.headers.is_empty() || self.headers.contains(name));
        let copy = |(name, value): (&HeaderName, &HeaderValue)| {
            Some((name.clone(), if name == header::COOKIE { visible_cookies(value)? } else { value.clone() }))
        };
        shown.filter_map(copy).collect()
    }

    /// Guests print what they are given. This catches the plain slip, not a guest that means harm.
    fn redact(&self, request: &Request<'_>, text: &mut String) {
        if text.is_empty() {
            return;
        }
        let always = [header::AUTHORIZATION, header::PROXY_AUTHORIZATION, header::COOKIE];
        let named = self.headers.iter().filter(|name| is_secret_header(name));
        let values = always.iter().chain(named).flat_map(|name| request.headers.get_all(name));
        let basic = request.authorization().and_then(credentials::Basic::parse);
        let words = values.flat_map(|value| value.as_bytes().split(|byte| b" ;=".contains(byte)));
        // Longest first and only so many, since a client chooses how many words there are.
        let mut secrets: Vec<_> = words
            .chain(basic.as_ref().map(|basic| basic.password()))
            .filter(|word| word.len() >= SHORTEST_SECRET)
            .collect();
        secrets.sort_by_key(|word| std::cmp::Reverse(word.len()));
        for secret in secrets.into_iter().take(64) {
            *text = text.replace(&*String::from_utf8_lossy(secret), "[hidden]");
        }
    }
}
