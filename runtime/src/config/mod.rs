//! The config file: YAML and placeholders, into each module's settings.

mod assertion;
pub(crate) mod de;
mod login;
mod misplaced;
pub(crate) mod node;
mod placeholders;
#[cfg(feature = "server")]
mod reload;
mod secrets;
mod sections;
mod warnings;
pub(crate) mod yaml;

use std::path::{Path, PathBuf};

use serde_json::{Map, Value};

#[cfg(feature = "server")]
pub(crate) use self::assertion::{AssertionAlgorithm, AssertionSection};
#[cfg(feature = "router")]
pub(crate) use self::login::{LoginSection, SingleSignOnSection};
use self::node::Node;
pub(crate) use self::sections::*;
use crate::{
    authenticators::wasm,
    chain::MAX_ATTRIBUTES_SIZE,
    error::{Error, Result},
    excluded::ExcludedPaths,
    net::SafeUrl,
    store::{Location, SQLITE_FILE},
};

/// The key for which `[]`, like a missing value, restricts nothing.
const HEADERS_KEY: &str = "headers";
/// The keys of an entry that restrict nothing when left empty, and what that means.
pub(crate) const OPEN_WHEN_EMPTY: [(&str, &str); 3] = [
    ("actors", "any id is allowed; write [] for none"),
    ("sha256", "any component is allowed"),
    (HEADERS_KEY, "the guest sees every header"),
];

/// The settings, and where each was written.
#[derive(Clone, Default)]
pub(crate) struct Config {
    pub(crate) file: File,
    tree: Node,
}

impl Config {
    /// `tree` has had its placeholders resolved.
    pub(crate) fn from_tree(tree: Node) -> Result<Self> {
        let config = Self { file: de::read_with_hints(&tree, misplaced::places_of)?, tree };
        config.excluded_paths()?;
        config.store(None)?;
        config.check()?;
        Ok(config)
    }

    /// These settings with `changes` applied in order. Each has a dotted key, and a value to merge in there.
    pub(crate) fn with(mut self, changes: &[(String, Value)]) -> Result<Self> {
        if !changes.is_empty() {
            changes.iter().try_for_each(|(key, value)| self.tree.entry(key)?.merge_json(value))?;
            self.file = de::read_with_hints(&self.tree, misplaced::places_of)?;
            self.check()?;
        }
        Ok(self)
    }

    /// Names the file, line and key that `error` is about. `key` is dotted, with list indexes as numbers.
    pub(crate) fn blame(&self, key: &str, error: Error) -> Error {
        let inner = error.key().map(|inner| format!("{key}.{inner}"));
        let node = inner.and_then(|inner| self.tree.find(&inner)).or_else(|| self.tree.find(key));
        let error = error.at(node::pretty_key(key.split('.')));
        match node {
            Some(node) => node.place.blame(error),
            None => error,
        }
    }

    pub(crate) fn excluded_paths(&self) -> Result<ExcludedPaths> {
        ExcludedPaths::new(self.file.authentication.excluded_paths.iter().map(String::as_str))
            .map_err(|cause| self.blame("authentication.excludedPaths", Error::invalid(cause)))
    }

    pub(crate) fn store(&self, data_dir: Option<&Path>) -> Result<Option<Location>> {
        let Some(store) = self.file.store.as_ref().filter(|store| !store.is_empty()) else {
            return Ok(data_dir
                .filter(|_| cfg!(feature = "sqlite"))
                .map(|dir| Location::Sqlite(dir.join(SQLITE_FILE))));
        };
        let base = self.tree.find("store").map_or_else(PathBuf::new, |node| node.place.dir().to_owned());
        Ok(Some(match Location::parse(store.expose()).map_err(|error| self.blame("store", error))? {
            Location::Sqlite(path) => Location::Sqlite(base.join(path)),
            shared => shared,
        }))
    }

    /// Whether a token with no record here may go on to an upstream that keeps records of its own.
    pub(crate) fn accepts_unrecorded_tokens(&self) -> bool {
        self.file.authentication.token_service.accept_unknown_tokens || self.upstream_keeps_tokens()
    }

    pub(crate) fn upstream_keeps_tokens(&self) -> bool {
        self.file.upstream.as_ref().is_some_and(|upstream| upstream.token_operations == TokenOperations::Upstream)
    }

    fn check(&self) -> Result<()> {
        if self.file.authentication.attribute_headers_max_size > MAX_ATTRIBUTES_SIZE {
            let error = Error::invalid(format_args!("must be at most {MAX_ATTRIBUTES_SIZE}"));
            return Err(self.blame("authentication.attributeHeadersMaxSize", error));
        }
        for (index, policy) in self.file.policies.iter().enumerate() {
            let key = format!("policies.{index}");
            let is_written = |inner: &str| self.tree.find(&format!("{key}.{inner}")).is_some();
            policy.check(is_written).map_err(|error| self.blame(&key, error))?;
        }
        if let Some(registry) = self.file.kafka.as_ref().and_then(|kafka| kafka.schema_registry.as_ref()) {
            let unusable = |cause| Error::invalid(format_args!("{cause}; inside a cluster, set `allowHttp`"));
            SafeUrl::parse(&registry.url, registry.allow_http)
                .map_err(|cause| self.blame("kafka.schemaRegistry.url", unusable(cause)))?;
        }
        self.warn_of_empty_values();
        Ok(())
    }
}

/// Reads literal YAML or JSON, with no placeholders.
pub(crate) fn literal<T: serde::de::DeserializeOwned>(text: &str, file: Option<&Path>) -> Result<T> {
    de::read(&yaml::one_document(text, file)?)
}

/// Reads settings from JSON, as leniently and with the same errors as from the config file.
pub(crate) fn from_json<T: serde::de::DeserializeOwned>(settings: &Value) -> Result<T> {
    de::read(&Node::from_json(settings))
}

/// Reads a guest's settings from JSON. They may include `type`, as when they are copied from the config file.
pub(crate) fn guest_settings(settings: &Value) -> Result<wasm::Settings> {
    let mut tree = Node::from_json(settings);
    if tree.find("type").and_then(Node::text) == Some("wasm") {
        tree.remove("type");
    }
    de::read(&tree)
}

/// Applies a JSON merge patch (RFC 7396): objects merge, `null` removes, and anything else replaces.
pub(crate) fn merge(settings: &mut Map<String, Value>, patch: Map<String, Value>) {
    for (key, value) in patch {
        match (settings.remove(&key), value) {
            (_, Value::Null) => None,
            (old, Value::Object(patch)) => {
                let mut inner = if let Some(Value::Object(inner)) = old { inner } else { Map::new() };
                merge(&mut inner, patch);
                settings.insert(key, inner.into())
            }
            (_, value) => settings.insert(key, value),
        };
    }
}
