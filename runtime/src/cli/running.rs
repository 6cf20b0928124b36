//! Lets a command that names no deployment find the server that its user is running.
//!
//! Each server leaves a link to its data directory in the user's cache. A link counts only while the socket there
//! answers, so one that a killed server has left behind does no harm.

use std::{
    fs, io,
    os::unix::{
        ffi::OsStrExt,
        fs::{MetadataExt, symlink},
    },
    path::{Path, PathBuf},
    time::Duration,
};

use anyhow::{bail, ensure};
use tokio::{
    net::{TcpStream, UnixStream},
    time::timeout,
};

use super::setup::Setup;
use crate::{
    files,
    secret::sha256,
    server::listener::local,
    store::{Location, SQLITE_FILE},
};

const MAX_LINKS: usize = 1000;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(1);

/// Makes the server on `data_dir` known, and removes the links of those that have ended.
pub(super) async fn announce(data_dir: &Path) -> io::Result<()> {
    let (folder, data_dir) = (Setup::servers_dir().ok_or(io::ErrorKind::NotFound)?, data_dir.canonicalize()?);
    files::create_private_dir(&folder)?;
    for link in links() {
        if !is_our_server(&link).await {
            let _ = fs::remove_file(link);
        }
    }
    symlink(&data_dir, folder.join(hex::encode(&sha256(data_dir.as_os_str().as_bytes())[..16])))
}

/// The data directory of the server that a command is meant for, if that is running.
pub(super) async fn find(setup: &Setup) -> anyhow::Result<Option<PathBuf>> {
    let own = setup.data_dir()?;
    if local::connect(&own).await.is_ok() {
        return Ok(Some(own));
    }
    let mut running = candidates(setup).await?;
    match &running[..] {
        [] => Ok(None),
        [only] if !own.join(SQLITE_FILE).exists() => {
            eprintln!("Using the server that runs on {}.", only.display());
            Ok(running.pop())
        }
        _ => {
            let choices: String =
                running.iter().map(|dir| format!("\n  --data-dir {}  (running)", dir.display())).collect();
            bail!("say which deployment you mean:{choices}\n  --data-dir {}  (the default; not running)", own.display())
        }
    }
}

/// For a command that opens `store` itself. Finding a server is not enough, since only its config names its store.
pub(super) async fn check_none_has_another_store(setup: &Setup, store: &Location) -> anyhow::Result<()> {
    let own = setup.data_dir()?;
    let other = match (local::connect(&own).await, store) {
        (Ok(socket), Location::Sqlite(file)) => (has_open(&socket, file) == Some(false)).then_some(own),
        (Ok(_), _) => None,
        (Err(_), _) => candidates(setup).await?.pop(),
    };
    if let Some(data_dir) = other {
        bail!(
            "a server runs on {}, with another store than this command would open; give the server's --config and --data-dir",
            data_dir.display()
        );
    }
    Ok(())
}

/// Whether the process at the other end has `file` open. `None` if we cannot tell, as from another container.
fn has_open(socket: &UnixStream, file: &Path) -> Option<bool> {
    let identity = |path: &Path| fs::metadata(path).ok().map(|found| (found.dev(), found.ino()));
    let open_files = fs::read_dir(format!("/proc/{}/fd", socket.peer_cred().ok()?.pid()?)).ok()?;
    let open_files: Vec<_> = open_files.flatten().filter_map(|open| identity(&open.path())).collect();
    (!open_files.is_empty()).then(|| identity(file).is_some_and(|wanted| open_files.contains(&wanted)))
}

/// Fails if a server seems to run on another data directory, which would never see a change to this one's store.
pub(super) async fn check_none_listens(setup: &Setup, address: std::net::SocketAddr) -> anyhow::Result<()> {
    let is_listening = matches!(timeout(CONNECT_TIMEOUT, TcpStream::connect(address)).await, Ok(Ok(_)));
    ensure!(
        !is_listening,
        "something listens on {address}, but no server runs on {dir}. To reach that server, give its --config and --data-dir, \
         or --token. To work on this store all the same, give --data-dir {dir}",
        dir = setup.data_dir()?.display()
    );
    Ok(())
}

/// The data directories of this user's running servers, unless the flags say which deployment is meant.
async fn candidates(setup: &Setup) -> io::Result<Vec<PathBuf>> {
    let mut running = Vec::new();
    for link in links().filter(|_| !setup.names_a_deployment()) {
        if is_our_server(&link).await {
            running.push(fs::read_link(link)?);
        }
    }
    Ok(running)
}

fn links() -> impl Iterator<Item = PathBuf> {
    let entries = Setup::servers_dir().and_then(|folder| fs::read_dir(folder).ok()).into_iter().flatten();
    entries.flatten().map(|entry| entry.path()).take(MAX_LINKS)
}

/// Another user may have made a new directory where an old link leads, and must not get our uploads.
async fn is_our_server(data_dir: &Path) -> bool {
    let peer = local::connect(data_dir).await.and_then(|socket| socket.peer_cred());
    peer.is_ok_and(|peer| peer.uid() == rustix::process::geteuid().as_raw())
}
