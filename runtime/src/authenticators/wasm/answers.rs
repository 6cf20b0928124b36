//! Remembered answers of one guest. They belong to one component with one set of `configs`, and go
//! when it does, so the key need only cover what varies between calls.

use std::time::{Duration, Instant};

use aws_lc_rs::hmac;
use http::{HeaderName, HeaderValue};

use super::settings::{Caching, Isolation, Settings};
use crate::{Request, chain::Verdict, sandbox::Call, secret};

const MAX_ANSWERS: usize = 10_000;
/// A larger actor is asked for again, which bounds the cache at about 50 MB.
const MAX_ACTOR_BYTES: usize = 4096;

const ATTRIBUTE_OVERHEAD: usize = 100;

type Key = [u8; 32];

pub(super) struct Answers {
    /// Keyed, so that memory holds nothing to test a guessed password against.
    hasher: hmac::Key,
    /// `None` keeps pure answers only, for good.
    lifetime: Option<Duration>,
    answers: quick_cache::sync::Cache<Key, (Verdict, Option<Instant>)>,
}

/// The cache's view of one request.
pub(super) struct About<'a> {
    cache: &'a Answers,
    by_headers: Key,
    request: Request<'a>,
    asked_at: Option<Instant>,
}

impl Answers {
    pub(super) fn new(settings: &Settings) -> Option<Self> {
        let lifetime = match settings.cache {
            Caching::For(span) => Some(span.0),
            Caching::Auto if settings.isolation == Isolation::Request => None,
            // A reused instance also reads what earlier calls left in it.
            Caching::Auto | Caching::Off => return None,
        };
        let hasher = hmac::Key::new(hmac::HMAC_SHA256, &secret::random::<32>());
        Some(Self { hasher, lifetime, answers: quick_cache::sync::Cache::new(MAX_ANSWERS) })
    }

    pub(super) fn about<'a>(&'a self, headers: &[(HeaderName, HeaderValue)], request: &Request<'a>) -> About<'a> {
        let by_headers = self
            .key(0, headers.iter().flat_map(|(name, value)| [Some(name.as_str().as_bytes()), Some(value.as_bytes())]));
        About { cache: self, by_headers, request: *request, asked_at: self.lifetime.map(|_| Instant::now()) }
    }

    pub(super) fn clear(&self) {
        self.answers.clear();
    }

    /// Each part goes in with its length, so no two inputs read alike.
    fn key<'a>(&self, domain: u8, parts: impl Iterator<Item = Option<&'a [u8]>>) -> Key {
        let mut input = Vec::with_capacity(512);
        input.push(domain);
        for part in parts {
            input.extend(part.map_or(u32::MAX, |part| part.len() as u32).to_le_bytes());
            input.extend_from_slice(part.unwrap_or_default());
        }
        secret::array(hmac::sign(&self.hasher, &input))
    }
}

impl About<'_> {
    pub(super) fn recall(&self) -> Option<Verdict> {
        let recall = |key: Key| {
            self.cache.answers.get(&key).filter(|(_, expiry)| *expiry >= self.asked_at).map(|(verdict, _)| verdict)
        };
        recall(self.by_headers).or_else(|| self.cache.lifetime.and_then(|_| recall(self.by_headers_and_line())))
    }

    pub(super) fn remember(self, call: &Call) {
        let size = call.verdict.actor().map_or(0, |actor| {
            actor.attributes().map(|(name, value)| name.len() + value.len() + ATTRIBUTE_OVERHEAD).sum::<usize>()
                + actor.id().len()
        });
        if call.trapped
            || matches!(call.verdict, Verdict::Failed(_) | Verdict::Unavailable(_))
            || size > MAX_ACTOR_BYTES
        {
            return;
        }
        if self.cache.lifetime.is_none() && (call.impure || call.read_request_line) {
            return;
        }
        // An answer that never looked at the request line is as good for any other.
        let key = if call.read_request_line { self.by_headers_and_line() } else { self.by_headers };
        let expiry = self.asked_at.zip(self.cache.lifetime).map(|(asked_at, lifetime)| asked_at + lifetime);
        self.cache.answers.insert(key, (call.verdict.clone(), expiry));
    }

    fn by_headers_and_line(&self) -> Key {
        let line = [self.request.method, self.request.authority, self.request.path_with_query]
            .map(|part| part.map(str::as_bytes));
        self.cache.key(1, line.into_iter().chain([Some(&self.by_headers[..])]))
    }
}
