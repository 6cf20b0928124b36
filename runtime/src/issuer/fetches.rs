//! Counts this process's fetches of issuers' keys, for the metrics.

#[cfg(feature = "server")]
use std::{collections::BTreeMap, sync::Arc};

#[cfg(feature = "server")]
use crate::timings::Attempts;

/// By the entry's name, so that the counts outlast a reload.
#[cfg(feature = "server")]
static BY_ENTRY: parking_lot::Mutex<BTreeMap<String, Arc<Attempts>>> = parking_lot::Mutex::new(BTreeMap::new());

#[cfg(feature = "server")]
pub(crate) fn key_fetches() -> BTreeMap<String, Arc<Attempts>> {
    BY_ENTRY.lock().clone()
}

#[cfg(feature = "server")]
pub(super) async fn counted<T, E>(entry: &str, fetch: impl Future<Output = Result<T, E>>) -> Result<T, E> {
    // Uploaded guests come and go, and their names would pile up.
    const MAX_ENTRIES: usize = 1000;
    let attempts = {
        let mut by_entry = BY_ENTRY.lock();
        if by_entry.len() >= MAX_ENTRIES && !by_entry.contains_key(entry) {
            by_entry.clear();
        }
        by_entry.entry(entry.to_owned()).or_insert_with(|| Arc::new(Attempts::new())).clone()
    };
    attempts.count(fetch).await
}

#[cfg(not(feature = "server"))]
pub(super) async fn counted<T, E>(_: &str, fetch: impl Future<Output = Result<T, E>>) -> Result<T, E> {
    fetch.await
}
