//! Warnings about settings that are valid, but may not do what their writer expects.

use std::{fmt::Display, sync::Arc};

use super::{
    Config, HEADERS_KEY, OPEN_WHEN_EMPTY,
    node::{self, Node},
};
use crate::{chain::Entry, error::Error};

impl Config {
    /// Logs `message` with the file and line of `key`.
    pub(crate) fn warn(&self, key: &str, message: impl Display) {
        tracing::warn!("{}", self.blame(key, Error::invalid(message)));
    }

    /// Empty, these keys keep a default that allows more than their writer may expect.
    pub(super) fn warn_of_empty_values(&self) {
        let warn = |key: &str, is_empty: fn(&Node) -> bool, meaning: &str| {
            if self.tree.find(key).is_some_and(is_empty) {
                self.warn(key, format_args!("this is empty, so {meaning}"));
            }
        };
        let is_null = |node: &Node| matches!(node.value, node::Value::Null);
        let has_no_items = |node: &Node| {
            node.is_unset() || matches!(&node.value, node::Value::List(items) if items.iter().all(Node::is_unset))
        };
        warn("store", |node| node.text() == Some(""), "this node has a SQLite store of its own");
        warn("trustedProxies", is_null, "it is not set, and `trustForwardedHeaders` decides; write [] to trust nobody");
        warn("assertion", is_null, "no request gets an assertion; write {} for the defaults");
        warn("assertion.keyFile", is_null, "the keys are generated");
        warn("tls", is_null, "the listener speaks plain HTTP");
        warn("login.ldap.userFilter", is_null, "every user of the directory may sign in");
        warn("login.oidc.requiredClaims", is_null, "no claim is required");
        warn("login.oidc.userIdPattern", is_null, "the whole claim is the id, whatever it is");
        warn("login.oidc.actors", is_null, "any id is allowed; write [] for none");
        for entry in self.entry_keys() {
            warn(&format!("{entry}.configs.requiredClaims"), is_null, "no claim is required");
            warn(&format!("{entry}.configs.userIdPattern"), is_null, "the whole claim is the id, whatever it is");
            for (key, meaning) in OPEN_WHEN_EMPTY {
                warn(&format!("{entry}.{key}"), if key == HEADERS_KEY { has_no_items } else { is_null }, meaning);
            }
        }
    }

    /// Names the settings that can have no effect beside the others. `entries` is the whole chain, but for uploads.
    pub(crate) fn warn_of_idle_settings(&self, entries: &[Arc<Entry>]) {
        self.warn_of_idle_policies(entries);
        let (file, warn) =
            (&self.file, |key: &str, why: &str| self.warn(key, format_args!("this has no effect, since {why}")));
        let stems = file.authentication.excluded_paths.iter().filter_map(|path| path.strip_suffix('*'));
        for stem in stems.filter(|stem| !stem.ends_with('/')) {
            let meaning = format_args!("{stem}* matches only {stem} and the paths below it; write {stem}/*");
            self.warn("authentication.excludedPaths", meaning);
        }
        let copied = file.login.attributes();
        for attribute in file.login.attribute_headers.keys().filter(|attribute| !copied.contains(attribute)) {
            let why = format!("`{attribute}` is in neither `login.oidc.attributes` nor `login.ldap.attributes`");
            warn("login.attributeHeaders", &why);
        }
        let switches = [
            ("forwardAuth", file.forward_auth.trust_forwarded_headers),
            ("upstream", file.upstream.as_ref().is_some_and(|upstream| upstream.trust_forwarded_headers)),
        ];
        for (section, _) in switches.iter().filter(|(_, is_on)| *is_on && file.trusted_proxies.is_some()) {
            warn(&format!("{section}.trustForwardedHeaders"), "`trustedProxies` is set");
        }
        for (section, _) in switches.iter().filter(|(_, is_on)| *is_on && file.trusted_proxies.is_none()) {
            if file.assertion.is_some() {
                let risk = "any caller can name a client's address, and get an assertion for it; set `trustedProxies`";
                self.warn(&format!("{section}.trustForwardedHeaders"), risk);
            }
        }
        for (key, why) in file.login.ldap.iter().flat_map(|directory| directory.idle_keys()) {
            warn(&format!("login.ldap.{key}"), why);
        }
        for (entry, settings) in self.entry_keys().zip(&file.authentication.authenticators) {
            for (key, why) in settings.idle_keys() {
                warn(&format!("{entry}.configs.{key}"), why);
            }
        }
    }

    #[cfg(feature = "server")]
    pub(crate) fn warn_of_an_open_gate(&self) {
        if self.file.kafka.as_ref().is_some_and(|kafka| kafka.actors.is_none()) {
            self.warn("kafka", "`kafka.actors` is not set, so anyone with a credential can write to the trusted topic, with all the rights of its consumer");
        }
    }

    fn warn_of_idle_policies(&self, entries: &[Arc<Entry>]) {
        let is_given = |attribute: &str| {
            self.file.sandbox.uploads.privileged
                || entries.iter().any(|entry| entry.rules.privileged && entry.authenticator.may_give(attribute))
        };
        for (index, policy) in self.file.policies.iter().enumerate() {
            let warn = |message: String| self.warn(&format!("policies.{index}"), message);
            if policy.actors.as_ref().is_some_and(|actors| actors.is_empty()) {
                warn("this grants nothing, since `actors` names nobody".to_owned());
            }
            for (attribute, values) in &policy.attributes {
                if !is_given(attribute) {
                    warn(format!(
                        "this grants nothing, since no source of `login` and no `privileged` entry copies `{attribute}`"
                    ));
                } else if values.iter().any(|value| value.contains('*')) {
                    warn(format!("`*` is no wildcard in `{attribute}`; an attribute matches exactly"));
                }
            }
        }
    }

    fn entry_keys(&self) -> impl Iterator<Item = String> {
        (0..self.file.authentication.authenticators.len()).map(|index| format!("authentication.authenticators.{index}"))
    }
}
