//! Uploaded guests: proved, stored, and then swapped in, here and on every other node.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use bytes::Bytes;
use serde_json::{Map, Value};
use tokio::sync::watch;

use super::{Inner, Parts, Portcullis, no_guest};
use crate::{
    actor::Reserved,
    authenticators::wasm,
    chain::{Entry, Role, check_name},
    clock::now_ms,
    config,
    error::{Error, ErrorKind, Result},
    policy::AUDIT,
    sandbox,
    store::{GuestVersion, KEPT_VERSIONS, Store},
};

const MAX_GUESTS: usize = 100;
const MAX_SETTINGS: usize = 1 << 20;
const RETRY: Duration = Duration::from_secs(5);

/// The live version of an uploaded guest, on this node.
#[derive(Clone)]
pub(crate) struct Uploaded {
    pub(crate) stored: GuestVersion,
    pub(crate) position: i64,
    /// Why it did not load. Its entry then answers "unavailable".
    pub(crate) error: Option<Error>,
    /// `None` if another entry has its name.
    pub(super) entry: Option<Arc<Entry>>,
}

/// What a new version changes. Whatever is left out stays as in the live version.
#[derive(Default)]
pub(crate) struct Change {
    pub(crate) component: Option<Bytes>,
    pub(crate) settings: Option<Map<String, Value>>,
    /// Merged into the settings.
    pub(crate) patch: Map<String, Value>,
}

impl Portcullis {
    fn store(&self) -> Result<&Store> {
        self.0.tokens.store()
    }

    /// Newest first.
    pub(crate) async fn guest_versions(&self, name: &str) -> Result<Vec<GuestVersion>> {
        check_name(name).map_err(|_| no_guest(name))?;
        Some(self.store()?.guest_versions(name).await?)
            .filter(|versions| !versions.is_empty())
            .ok_or_else(|| no_guest(name))
    }

    pub(crate) async fn upload(&self, by: &str, name: &str, change: Change) -> Result<GuestVersion> {
        check_name(name)?;
        let store = self.store()?;
        let current = store.guest_versions(name).await?.into_iter().find(|version| version.live);
        let mut settings = match (change.settings, &current) {
            (None, Some(current)) => serde_json::from_str(&current.settings).map_err(Error::unavailable)?,
            (settings, _) => settings.unwrap_or_default(),
        };
        config::merge(&mut settings, change.patch);
        let settings = Value::Object(settings).to_string();
        if settings.len() > MAX_SETTINGS {
            return Err(Error::invalid("settings: larger than 1 MiB"));
        }
        let component = match change.component {
            Some(component) => component,
            None => store.component(&current.ok_or_else(|| no_guest(name))?.digest).await?.into(),
        };
        let stored = GuestVersion {
            name: name.to_owned(),
            version: 0,
            digest: sandbox::digest(component.clone()).await?,
            size: component.len() as i64,
            settings,
            created_by: by.to_owned(),
            created_at: now_ms(),
            live: true,
        };
        let mut upload = self.load_upload(&self.live().parts, stored, Some(component.clone())).await?;
        let stored = self.swap(async |parts| {
            // Again, since a reload may have come in while it compiled.
            self.admit_upload(parts, &upload.stored)?;
            upload.stored.version = store.guest_versions(name).await?.first().map_or(1, |newest| newest.version + 1);
            if !store.add_guest_version(&upload.stored, component.into()).await? {
                return Err(Error::new(
                    ErrorKind::Conflict,
                    "another node stored a version of this guest just now; try again",
                ));
            }
            Ok(put(parts, upload))
        });
        let stored = stored.await?;
        tracing::info!(target: AUDIT, by, guest = name, version = stored.version, digest = stored.digest, "guest uploaded");
        Ok(stored)
    }

    /// Goes back to `version`, or to the one before the live one.
    pub(crate) async fn roll_back(&self, by: &str, name: &str, version: Option<i64>) -> Result<GuestVersion> {
        let mut versions = self.guest_versions(name).await?.into_iter();
        let gone =
            || Error::not_found(format_args!("version: there is no such version; the last {KEPT_VERSIONS} are kept"));
        let target = match version {
            Some(wanted) => versions.find(|stored| stored.version == wanted).ok_or_else(gone)?,
            None => versions
                .skip_while(|stored| !stored.live)
                .nth(1)
                .ok_or_else(|| Error::new(ErrorKind::Conflict, "there is no earlier version"))?,
        };
        let upload = self.load_upload(&self.live().parts, GuestVersion { live: true, ..target }, None).await?;
        let stored = self.swap(async |parts| {
            self.admit_upload(parts, &upload.stored)?;
            if self.store()?.make_guest_live(name, upload.stored.version).await? {
                Ok(put(parts, upload))
            } else {
                Err(gone())
            }
        });
        let stored = stored.await?;
        tracing::info!(target: AUDIT, by, guest = name, version = stored.version, "guest rolled back");
        Ok(stored)
    }

    pub(crate) async fn remove_upload(&self, by: &str, name: &str) -> Result<()> {
        check_name(name).map_err(|_| no_guest(name))?;
        self.swap(async |parts| {
            parts.uploads.retain(|upload| upload.stored.name != name);
            if self.store()?.remove_guest(name).await? { Ok(()) } else { Err(no_guest(name)) }
        })
        .await?;
        tracing::info!(target: AUDIT, by, guest = name, "guest removed");
        Ok(())
    }

    /// Loads the stored guests, and keeps following them.
    pub(super) async fn follow_uploads(&self) -> Result<()> {
        let changes = self.0.tokens.guest_changes();
        self.sync_uploads().await?;
        tokio::spawn(follow(Arc::downgrade(&self.0), changes));
        Ok(())
    }

    async fn sync_uploads(&self) -> Result<()> {
        self.swap(async |parts| {
            parts.uploads = self.load_uploads(parts, self.store()?.live_guests().await?, &parts.uploads).await;
            Ok(())
        })
        .await
    }

    /// Keeps what is `loaded` already. One that fails must not stop the server, or nobody could remove it.
    pub(super) async fn load_uploads(
        &self,
        parts: &Parts,
        stored: Vec<GuestVersion>,
        loaded: &[Uploaded],
    ) -> Vec<Uploaded> {
        let mut uploads = Vec::new();
        for stored in stored {
            let same = |old: &&Uploaded| {
                (&old.stored.name, &old.stored.digest, &old.stored.settings)
                    == (&stored.name, &stored.digest, &stored.settings)
            };
            let old = loaded.iter().find(same);
            let upload = match old.filter(|old| old.error.is_none()) {
                Some(old) => {
                    self.admit_upload(parts, &stored).map(|_| Uploaded { stored: stored.clone(), ..old.clone() })
                }
                None => self.load_upload(parts, stored.clone(), None).await,
            };
            uploads.push(upload.unwrap_or_else(|error| {
                if old.is_none_or(|old| old.error.is_none()) {
                    tracing::error!(
                        guest = stored.name,
                        cause = error.to_string(),
                        "a stored guest does not load, and authenticates nobody"
                    );
                }
                let settings = settings_of(&stored).unwrap_or_default();
                let entry = (error.kind() != ErrorKind::Conflict)
                    .then(|| Arc::new(wasm::broken_entry(&stored.name, &settings)));
                Uploaded { stored, position: settings.position.unwrap_or(0), error: Some(error), entry }
            }));
        }
        uploads
    }

    async fn load_upload(&self, parts: &Parts, stored: GuestVersion, component: Option<Bytes>) -> Result<Uploaded> {
        let settings = self.admit_upload(parts, &stored)?;
        let source = async {
            match component {
                Some(component) => Ok(component),
                None => self.store()?.component(&stored.digest).await.map(Bytes::from),
            }
        };
        let compiled = self.0.sandbox.compile(&stored.digest, source).await?;
        let entry = wasm::entry(&self.0.sandbox, &stored.name, Role::Uploaded, &settings, compiled).await?;
        Ok(Uploaded { stored, position: settings.position.unwrap_or(0), error: None, entry: Some(Arc::new(entry)) })
    }

    /// Checks an upload against the rest of the chain and the config's ceilings.
    fn admit_upload(&self, parts: &Parts, stored: &GuestVersion) -> Result<wasm::Settings> {
        let others: Vec<_> =
            parts.uploads.iter().map(|upload| &upload.stored.name).filter(|name| **name != stored.name).collect();
        if parts
            .entries
            .iter()
            .map(|entry| &entry.name)
            .chain(others.iter().copied())
            .any(|name| name.eq_ignore_ascii_case(&stored.name))
        {
            return Err(Error::new(
                ErrorKind::Conflict,
                format_args!("name: another entry is named `{}`", stored.name),
            ));
        }
        if others.len() >= MAX_GUESTS && others.len() == parts.uploads.len() {
            return Err(Error::invalid(format_args!("there are {MAX_GUESTS} uploaded guests already; remove one")));
        }
        let (settings, ceilings) = (settings_of(stored)?, &parts.ceilings);
        settings.limits.check_within(&ceilings.limits(), "the ceiling in `sandbox.uploads.limits`")?;
        let names_reserved = settings
            .actors
            .iter()
            .flat_map(|actors| actors.iter())
            .any(|id| Reserved::of(id, self.system_id()).is_some());
        let fault = if settings.component.is_some() {
            "component: an upload names no file; send the component itself".to_owned()
        } else if settings.name.as_ref().is_some_and(|name| *name != stored.name) {
            "name: differs from the name in the URL".to_owned()
        } else if settings.privileged && !ceilings.privileged {
            "privileged: needs `sandbox.uploads.privileged` in the config file".to_owned()
        } else if names_reserved && !ceilings.reserved_actors {
            "actors: naming a reserved id needs `sandbox.uploads.reservedActors` in the config file".to_owned()
        } else if let Some(origin) = settings.allow_hosts.iter().find(|origin| !ceilings.allow_hosts.contains(origin)) {
            format!("allowHosts: {origin} is not in `sandbox.uploads.allowHosts` in the config file")
        } else if settings.headers.is_empty() && parts.entries.iter().any(|entry| entry.role == Role::Anonymous) {
            "headers: in a chain that has `anonymous`, every guest must name its headers".to_owned()
        } else {
            return Ok(settings);
        };
        Err(Error::invalid(fault))
    }
}

fn settings_of(stored: &GuestVersion) -> Result<wasm::Settings> {
    config::guest_settings(&serde_json::from_str(&stored.settings).map_err(Error::invalid)?)
        .map_err(|error| error.at("settings"))
}

fn put(parts: &mut Parts, upload: Uploaded) -> GuestVersion {
    let stored = upload.stored.clone();
    parts.uploads.retain(|old| old.stored.name != stored.name);
    parts.uploads.push(upload);
    stored
}

async fn follow(inner: Weak<Inner>, mut changes: watch::Receiver<i64>) {
    let mut behind = false;
    loop {
        let changed = tokio::time::timeout(RETRY, changes.changed()).await.is_ok();
        let Some(portcullis) = inner.upgrade().map(Portcullis) else { return };
        // A guest that was merely out of reach gets another try; a faulty one waits for a change.
        let passing =
            |upload: &Uploaded| upload.error.as_ref().is_some_and(|error| error.kind() == ErrorKind::Unavailable);
        if changed || behind || portcullis.live().parts.uploads.iter().any(passing) {
            behind = portcullis.sync_uploads().await.is_err();
        }
    }
}
