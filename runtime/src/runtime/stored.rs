//! Loads stored guests within the config's ceilings, and follows other nodes' changes to them.

use std::{
    sync::{Arc, Weak},
    time::Duration,
};

use bytes::Bytes;
use tokio::sync::watch;

use super::{Inner, Parts, Portcullis};
use crate::{
    actor::Reserved,
    authenticators::wasm,
    chain::{Entry, Role},
    config,
    error::{Error, ErrorKind, Result},
    store::GuestVersion,
};

const MAX_GUESTS: usize = 100;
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

#[derive(Clone, Copy, PartialEq, Eq)]
enum Job {
    Remove,
    Load,
}

impl Portcullis {
    /// Loads the stored guests, and keeps following them.
    pub(super) async fn follow_uploads(&self) -> Result<()> {
        let changes = self.0.tokens.guest_changes();
        self.sync(Job::Load).await?;
        // Apart, so that a removal never waits for another guest to compile.
        for job in [Job::Remove, Job::Load] {
            tokio::spawn(follow(Arc::downgrade(&self.0), changes.clone(), job));
        }
        Ok(())
    }

    async fn sync(&self, job: Job) -> Result<()> {
        let mut loaded = Vec::new();
        if job == Job::Load {
            // The slow part, before the chain is locked.
            let parts = &self.live().parts;
            loaded = self.load_uploads(parts, self.store()?.live_guests().await?, &parts.uploads).await;
        }
        self.swap(async |parts| {
            let stored = self.store()?.live_guests().await?;
            match job {
                Job::Remove => parts.uploads.retain(|upload| stored.iter().any(|live| live.name == upload.stored.name)),
                Job::Load => {
                    parts.uploads = self.load_uploads(parts, stored, &[loaded, parts.uploads.clone()].concat()).await
                }
            }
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

    pub(super) async fn load_upload(
        &self,
        parts: &Parts,
        stored: GuestVersion,
        component: Option<Bytes>,
    ) -> Result<Uploaded> {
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
    pub(super) fn admit_upload(&self, parts: &Parts, stored: &GuestVersion) -> Result<wasm::Settings> {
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

async fn follow(inner: Weak<Inner>, mut changes: watch::Receiver<i64>, job: Job) {
    let mut behind = false;
    loop {
        let changed = tokio::time::timeout(RETRY, changes.changed()).await.is_ok();
        let Some(portcullis) = inner.upgrade().map(Portcullis) else { return };
        // A guest that was merely out of reach gets another try; a faulty one waits for a change.
        let passing =
            |upload: &Uploaded| upload.error.as_ref().is_some_and(|error| error.kind() == ErrorKind::Unavailable);
        if changed || behind || portcullis.live().parts.uploads.iter().any(passing) {
            behind = portcullis.sync(job).await.is_err();
        }
    }
}
