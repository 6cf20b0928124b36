//! Changes to uploaded guests.
//!
//! A change first loads its guest, which may take minutes and holds no lock. Then, under the swap lock, it checks again
//! that it is allowed and conflicts with no other change, writes to the store, and swaps the guest in.

use bytes::Bytes;
use serde_json::{Map, Value};

use super::{Portcullis, no_guest, sources::ChainSources, uploaded::Uploaded};
use crate::{
    chain::check_name,
    clock::now_ms,
    config,
    error::{Error, ErrorKind, Result},
    policy::{AUDIT, Caller},
    sandbox,
    store::{GuestVersion, KEPT_VERSIONS},
};

const MAX_SETTINGS: usize = 1 << 20;

/// What a new version changes. Whatever is left out stays as in the live version.
#[derive(Default)]
pub(crate) struct Change {
    pub(crate) component: Option<Bytes>,
    pub(crate) settings: Option<Map<String, Value>>,
    /// Keys to merge into the settings. A `null` removes its key.
    pub(crate) patch: Map<String, Value>,
}

/// What a change takes over from the live version. If someone else changes that meanwhile, the change is
/// refused: it would undo theirs, and could bring back an API key that they removed from the settings.
struct Kept {
    settings: bool,
    component: bool,
    from: Option<GuestVersion>,
}

impl Kept {
    fn by(change: &Change, from: Option<GuestVersion>) -> Self {
        Self { settings: change.settings.is_none(), component: change.component.is_none(), from }
    }

    fn is_as_in(&self, live: Option<&GuestVersion>) -> bool {
        let is_same = |part: fn(&GuestVersion) -> &String| self.from.as_ref().map(part) == live.map(part);
        (!self.settings || is_same(|version| &version.settings))
            && (!self.component || is_same(|version| &version.digest))
    }
}

/// The new version's settings as JSON text: `patch` applied to `replacement`, or else to the settings of `current`.
fn merged_settings(
    replacement: Option<Map<String, Value>>,
    patch: Map<String, Value>,
    current: Option<&GuestVersion>,
) -> Result<String> {
    let mut settings = match (replacement, current) {
        (None, Some(current)) => serde_json::from_str(&current.settings).map_err(Error::unavailable)?,
        (replacement, _) => replacement.unwrap_or_default(),
    };
    config::merge(&mut settings, patch);
    let settings = Value::Object(settings).to_string();
    if settings.len() > MAX_SETTINGS {
        return Err(Error::invalid_key("settings", "larger than 1 MiB"));
    }
    Ok(settings)
}

fn overtaken(change: &str) -> Error {
    Error::new(ErrorKind::Conflict, format!("the guest was changed while this {change} was under way; try again"))
}

impl Portcullis {
    /// Checks, compiles and starts a guest for a change that is made on this node, whose caller waits for the result.
    async fn load_upload(&self, stored: GuestVersion, component: Option<Bytes>) -> Result<Uploaded> {
        self.check_upload(&self.live().sources, &stored)?;
        let compiled = self.compile_upload(&stored, component).await?;
        self.start_upload(stored, compiled).await
    }

    /// Fails if uploads are on but would compile in this process, where no limit on time or memory applies.
    pub(crate) fn check_safe_for_uploads(&self) -> Result<()> {
        if self.0.has_uploads && !self.0.sandbox.compiles_in_a_child() {
            return Err(Error::invalid(
                "the API takes uploads, which must not compile in your process; call `Builder::compiler` or `Builder::without_uploads`",
            ));
        }
        Ok(())
    }

    fn check_takes_uploads(&self) -> Result<()> {
        if self.0.has_uploads {
            Ok(())
        } else {
            Err(Error::new(ErrorKind::Forbidden, "uploaded guests are switched off in this program"))
        }
    }

    /// The stored versions of a guest, newest first.
    pub(crate) async fn guest_versions(&self, name: &str) -> Result<Vec<GuestVersion>> {
        self.check_takes_uploads()?;
        check_name(name).map_err(|_| no_guest(name))?;
        Some(self.store()?.guest_versions(name).await?)
            .filter(|versions| !versions.is_empty())
            .ok_or_else(|| no_guest(name))
    }

    pub(crate) async fn upload(&self, by: &Caller, name: &str, change: Change) -> Result<GuestVersion> {
        self.check_takes_uploads()?;
        check_name(name)?;
        let current = self.store()?.guest_versions(name).await?.into_iter().find(|version| version.live);
        let kept = Kept::by(&change, current.clone());
        let (stored, component) = self.next_version(by, name, change, current).await?;
        let mut upload = self.load_upload(stored, Some(component.clone())).await?;
        let stored = self.swap(async |sources| {
            self.check_again(sources, by, &upload.stored).await?;
            self.store_version(&mut upload.stored, component, &kept).await?;
            Ok(sources.put_upload(upload))
        });
        let stored = stored.await?;
        tracing::info!(target: AUDIT, by = by.id, guest = name, version = stored.version, digest = stored.digest, "guest uploaded");
        Ok(stored)
    }

    /// The version that `change` makes of `current`, without its number yet, and its component.
    async fn next_version(
        &self,
        by: &Caller,
        name: &str,
        change: Change,
        current: Option<GuestVersion>,
    ) -> Result<(GuestVersion, Bytes)> {
        let settings = merged_settings(change.settings, change.patch, current.as_ref())?;
        let component = match change.component {
            Some(component) => component,
            None => self.store()?.component(&current.ok_or_else(|| no_guest(name))?.digest).await?.into(),
        };
        let version = GuestVersion {
            name: name.to_owned(),
            version: 0,
            digest: sandbox::digest(component.clone()).await?,
            size: component.len() as i64,
            settings,
            created_by: by.id.clone(),
            created_at: now_ms(),
            live: true,
        };
        Ok((version, component))
    }

    /// While the guest was loading, a reload may have lowered the ceilings, or the caller's token been revoked.
    async fn check_again(&self, sources: &ChainSources, by: &Caller, stored: &GuestVersion) -> Result<()> {
        self.check_upload(sources, stored)?;
        self.0.tokens.confirm(by).await
    }

    /// Gives `new` the next number, and stores it as the live version.
    async fn store_version(&self, new: &mut GuestVersion, component: Bytes, kept: &Kept) -> Result<()> {
        let store = self.store()?;
        let versions = store.guest_versions(&new.name).await?;
        new.version = versions.first().map_or(1, |newest| newest.version + 1);
        let live = versions.iter().find(|version| version.live);
        if kept.is_as_in(live) && store.add_guest_version(new, live, component.into()).await? {
            return Ok(());
        }
        Err(overtaken("upload"))
    }

    /// Goes back to `version`, or to the next lower number than the live one.
    pub(crate) async fn roll_back(&self, by: &Caller, name: &str, version: Option<i64>) -> Result<GuestVersion> {
        let mut versions = self.guest_versions(name).await?.into_iter();
        let gone =
            || Error::not_found(format_args!("version: there is no such version; the last {KEPT_VERSIONS} are kept"));
        let (replaced, target) = match version {
            Some(wanted) => (None, versions.find(|stored| stored.version == wanted).ok_or_else(gone)?),
            // The one before is the right target only for as long as the same version is live.
            None => (
                versions.find(|stored| stored.live).map(|live| live.version),
                versions.next().ok_or_else(|| Error::new(ErrorKind::Conflict, "there is no earlier version"))?,
            ),
        };
        let upload = self.load_upload(GuestVersion { live: true, ..target }, None).await?;
        let stored = self.swap(async |sources| {
            self.check_again(sources, by, &upload.stored).await?;
            if self.store()?.make_guest_live(&upload.stored, replaced).await? {
                Ok(sources.put_upload(upload))
            } else {
                Err(if replaced.is_some() { overtaken("rollback") } else { gone() })
            }
        });
        let stored = stored.await?;
        tracing::info!(target: AUDIT, by = by.id, guest = name, version = stored.version, "guest rolled back");
        Ok(stored)
    }

    pub(crate) async fn remove_upload(&self, by: &Caller, name: &str) -> Result<()> {
        self.check_takes_uploads()?;
        check_name(name).map_err(|_| no_guest(name))?;
        self.swap(async |sources| {
            sources.remove_upload(name);
            if self.store()?.remove_guest(name).await? { Ok(()) } else { Err(no_guest(name)) }
        })
        .await?;
        tracing::info!(target: AUDIT, by = by.id, guest = name, "guest removed");
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use serde_json::json;

    use super::*;

    fn version(digest: &str, settings: &str) -> GuestVersion {
        let (digest, settings) = (digest.to_owned(), settings.to_owned());
        GuestVersion {
            name: String::new(),
            version: 1,
            digest,
            size: 0,
            settings,
            created_by: String::new(),
            created_at: 0,
            live: true,
        }
    }

    #[test]
    fn a_change_conflicts_only_with_changes_to_what_it_keeps() {
        let since = [Some(version("a", "1")), Some(version("b", "1")), Some(version("a", "2")), None];
        for (component, settings, expected) in [
            (None, None, [true, false, false, false]),
            (Some(Bytes::new()), None, [true, true, false, false]),
            (None, Some(Map::new()), [true, false, true, false]),
            (Some(Bytes::new()), Some(Map::new()), [true; 4]),
        ] {
            let kept = Kept::by(&Change { component, settings, patch: Map::new() }, Some(version("a", "1")));
            assert_eq!(since.each_ref().map(|live| kept.is_as_in(live.as_ref())), expected);
        }
    }

    #[test]
    fn a_patch_applies_to_the_replacement_or_else_to_the_current_settings() {
        let object = |value: Value| value.as_object().unwrap().clone();
        let current = version("a", r#"{"a":1,"b":1}"#);
        let merged = |replacement| merged_settings(replacement, object(json!({"b": null, "c": 2})), Some(&current));
        assert_eq!(merged(None).unwrap(), r#"{"a":1,"c":2}"#);
        assert_eq!(merged(Some(Map::new())).unwrap(), r#"{"c":2}"#);
        assert!(merged(Some(object(json!({"a": "x".repeat(MAX_SETTINGS)})))).is_err());
    }
}
