//! Compiled guests on disk. Loading one runs native code unchecked, so this is the only place that
//! does, and only for what our own compiler made.
#![allow(unsafe_code)]

use std::{
    fs,
    hash::{DefaultHasher, Hash, Hasher},
    os::unix::fs::MetadataExt,
    path::{Path, PathBuf},
    time::SystemTime,
};

use wasmtime::{Engine, component::Component};

use crate::files;

/// The least recently used go first.
const MAX_FILES: usize = 128;
const MAX_BYTES: u64 = 2 << 30;

pub(super) struct Cache {
    dir: PathBuf,
    compatibility: u64,
}

impl Cache {
    pub(super) fn new(dir: PathBuf, engine: &Engine) -> Self {
        let mut hasher = DefaultHasher::new();
        // Our version too, because wrapping a core module is our doing.
        (engine.precompile_compatibility_hash(), env!("CARGO_PKG_VERSION")).hash(&mut hasher);
        Self { dir, compatibility: hasher.finish() }
    }

    fn path(&self, digest: &str) -> PathBuf {
        self.dir.join(format!("{digest}-{:016x}.cwasm", self.compatibility))
    }

    /// `None` for a file that is missing, damaged or open to others: it is then compiled again.
    pub(super) fn load(&self, engine: &Engine, digest: &str) -> Option<Component> {
        let path = self.path(digest);
        let file = fs::File::open(&path).ok().filter(|_| is_private(&self.dir) && is_private(&path))?;
        let _ = file.set_modified(SystemTime::now());
        // SAFETY: Only `store` writes here, from our compiler's output, and it renames a finished
        // file into place, so a mapped file never changes. No other user can write to the directory.
        unsafe { Component::deserialize_file(engine, &path) }.ok()
    }

    /// A full disk costs only the next start its speed.
    pub(super) fn store(&self, digest: &str, artifact: &[u8]) -> Option<()> {
        let stored = files::write_private(&self.path(digest), artifact).and_then(|()| self.prune());
        stored.inspect_err(|error| tracing::warn!(cause = error.to_string(), "cannot cache a compiled guest")).ok()
    }

    fn prune(&self) -> std::io::Result<()> {
        let describe = |entry: fs::DirEntry| {
            entry.metadata().ok().map(|about| (about.mtime(), about.mtime_nsec(), about.len(), entry.path()))
        };
        let mut newest_first: Vec<_> = fs::read_dir(&self.dir)?.flatten().filter_map(describe).collect();
        newest_first.sort_by(|a, b| b.cmp(a));
        let mut bytes = 0;
        for (index, (_, _, size, path)) in newest_first.into_iter().enumerate() {
            bytes += size;
            if index >= MAX_FILES || bytes > MAX_BYTES {
                let _ = fs::remove_file(path);
            }
        }
        Ok(())
    }
}

/// Owned by us, and writable by nobody else.
fn is_private(path: &Path) -> bool {
    fs::metadata(path)
        .is_ok_and(|about| about.mode() & 0o022 == 0 && about.uid() == rustix::process::geteuid().as_raw())
}

/// Loads what `precompile` returned a moment ago, here or in our child.
pub(super) fn load_fresh(engine: &Engine, artifact: &[u8]) -> wasmtime::Result<Component> {
    // SAFETY: The one caller passes our compiler's output, unchanged.
    unsafe { Component::deserialize(engine, artifact) }
}
