//! `token`: our own tokens, as a bearer value or in the session cookie.

use std::sync::Arc;

use crate::{
    RefusalCode, Request,
    chain::{Check, Entry, Role, Rules, Run, Verdict},
    credentials::{Basic, after_scheme},
    token::Verifier,
};

struct Token(Arc<Verifier>);

impl Token {
    /// The token to check, or the verdict if there is none.
    fn find<'a>(&self, request: &Request<'a>, run: &Run) -> Result<&'a [u8], Verdict> {
        if let Some(authorization) = request.authorization() {
            return after_scheme(authorization, "Bearer").ok_or_else(|| self.misplaced(authorization));
        }
        match request.session_cookie().filter(|_| !run.header_credential) {
            None => Err(Verdict::Skip),
            Some(_) if request.is_cross_site_write() => {
                Err(Verdict::Reject(RefusalCode::Forbidden, "a cross-site write with the session cookie".into()))
            }
            Some(token) => Ok(token),
        }
    }

    /// A token of ours under another scheme, or none, is a common slip that must not reach a guest.
    fn misplaced(&self, authorization: &[u8]) -> Verdict {
        let last_word = authorization.trim_ascii().rsplit(|&byte| byte == b' ').next().unwrap_or_default();
        if self.0.is_ours(last_word)
            || Basic::parse(authorization).is_some_and(|basic| self.0.is_ours(basic.password()))
        {
            return Verdict::invalid("one of our tokens, but not sent as `Bearer`");
        }
        Verdict::Skip
    }
}

#[async_trait::async_trait]
impl Check for Token {
    fn check_now(&self, request: &Request<'_>, run: &Run) -> Option<Verdict> {
        self.find(request, run).map_or_else(Some, |token| self.0.check_now(token, run.explain))
    }

    async fn check(&self, request: &Request<'_>, run: &mut Run) -> Verdict {
        match self.find(request, run) {
            Ok(token) => self.0.check(token, run.explain).await,
            Err(verdict) => verdict,
        }
    }
}

pub(crate) fn entry(verifier: Arc<Verifier>) -> Entry {
    Entry::new("token", "token", Role::Token, Rules { privileged: true, ..Rules::default() }, Token(verifier))
}
