//! Slows down password guessing.

use std::{
    sync::{
        Arc,
        atomic::{AtomicU32, Ordering::Relaxed},
    },
    time::{Duration, Instant},
};

use crate::secret::sha256;

pub(crate) const WINDOW: Duration = Duration::from_secs(60);
const MAX_KEYS: usize = 100_000;

/// Allows each key a number of failures per [`WINDOW`].
pub(crate) struct Throttle {
    limit: u32,
    windows: quick_cache::sync::Cache<[u8; 32], Arc<(Instant, AtomicU32)>>,
}

/// An attempt that counts as a failure unless it is forgiven. Counting first keeps attempts that
/// run side by side within the limit.
pub(crate) struct Attempt(Arc<(Instant, AtomicU32)>);

impl Throttle {
    pub(crate) fn new(limit: u32) -> Self {
        Self { limit, windows: quick_cache::sync::Cache::new(MAX_KEYS) }
    }

    /// `None` if `key` has used up its failures.
    pub(crate) fn attempt(&self, key: &str) -> Option<Attempt> {
        let key = sha256(key.as_bytes());
        self.windows.remove_if(&key, |window| window.0.elapsed() >= WINDOW);
        let window = self
            .windows
            .get_or_insert_with(&key, || Ok::<_, ()>(Arc::new((Instant::now(), AtomicU32::new(0)))))
            .ok()?;
        window.1.fetch_update(Relaxed, Relaxed, |count| (count < self.limit).then_some(count + 1)).ok()?;
        Some(Attempt(window))
    }
}

impl Attempt {
    pub(crate) fn forgive(self) {
        self.0.1.fetch_sub(1, Relaxed);
    }
}
