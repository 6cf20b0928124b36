//! The entry's `configs`. A list or a map arrives as JSON.

use crate::{Result, host, unavailable};

/// One value, if it is set.
pub fn get(key: &str) -> Option<String> {
    host::config::get(key)
}

/// One value. If it is missing or empty, the guest is unavailable.
pub fn require(key: &str) -> Result<String> {
    get(key).filter(|value| !value.is_empty()).ok_or_else(|| unavailable(format!("set `{key}` in configs")))
}

/// Every key, sorted.
pub fn keys() -> Vec<String> {
    host::config::keys()
}
