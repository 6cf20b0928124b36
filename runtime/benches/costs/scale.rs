//! A store of a million live tokens, beside one of a thousand.

use std::{
    io::{BufRead, BufReader},
    path::Path,
    process::{Command, Stdio},
    time::Instant,
};

use aws_lc_rs::digest::{SHA256, digest};
use portcullis::Portcullis;
use tempfile::TempDir;

use crate::{
    measure::{compare, ratio, through},
    tokens::{EXPIRY, KEY, bearing, token},
};

const SALT: &str = "a-salt-for-benchmarks";

async fn open(dir: &Path) -> Portcullis {
    Portcullis::builder().data_dir(dir).signing_key(KEY).salt(SALT).build().await.unwrap()
}

/// Written straight into SQLite, since a million commits would take an hour.
async fn store_of(count: u32) -> TempDir {
    let dir = TempDir::new().unwrap();
    drop(open(dir.path()).await);
    let database = rusqlite::Connection::open(dir.path().join("portcullis.db")).unwrap();
    database.execute_batch("PRAGMA cache_size = -1000000; BEGIN").unwrap();
    let mut insert = database
        .prepare("INSERT INTO tokens VALUES (?1, 'PERSONAL', 'bench', NULL, ?2, ?2, ?3, ?4, NULL, NULL, ?3)")
        .unwrap();
    for number in 0..count {
        let id = digest(&SHA256, (token(number, "2") + SALT).as_bytes());
        insert.execute((id.as_ref(), format!("user{number}"), number + 1, EXPIRY * 1000)).unwrap();
    }
    database.execute_batch(&format!("UPDATE feed SET seq = {count}; COMMIT; PRAGMA wal_checkpoint(TRUNCATE)")).unwrap();
    dir
}

/// The seconds until the binary listens, and its resident megabytes at their peak so far.
fn start_server(dir: &Path) -> (f64, f64) {
    let started = Instant::now();
    let mut server = Command::new(env!("CARGO_BIN_EXE_portcullis"))
        .args(["serve", "--listen", "127.0.0.1:0", "--log-level", "error", "--data-dir"])
        .arg(dir)
        .envs([("DATAHUB_TOKEN_SERVICE_SIGNING_KEY", KEY), ("DATAHUB_TOKEN_SERVICE_SALT", SALT)])
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    let mut greeting = BufReader::new(server.stdout.take().unwrap()).lines();
    assert!(greeting.next().unwrap().unwrap().contains("listening"));
    let seconds = started.elapsed().as_secs_f64();
    let status = std::fs::read_to_string(format!("/proc/{}/status", server.id())).unwrap();
    server.kill().and_then(|()| server.wait()).unwrap();
    let kib: f64 = status.split("VmHWM:").nth(1).unwrap().split_whitespace().next().unwrap().parse().unwrap();
    (seconds, kib * 1024.0 / 1e6)
}

pub async fn run() {
    let (small_dir, large_dir) = (store_of(1000).await, store_of(1_000_000).await);
    let (small, large) = (start_server(small_dir.path()), start_server(large_dir.path()));
    println!("\nThe server's start, and its peak resident memory by then");
    println!(
        "  a thousand tokens  {:.2} s  {:.0} MB\n  a million tokens   {:.2} s  {:.0} MB",
        small.0, small.1, large.0, large.1
    );

    let (small, large) = (open(small_dir.path()).await, open(large_dir.path()).await);
    let in_use = |count: u32, of: u32| bearing((0..count).map(|number| token(number * (of / count), "2")));
    let requests = [in_use(1000, 1000), in_use(1000, 1_000_000), in_use(200_000, 1_000_000)];
    let [thousand, million, scattered] = compare(
        "A check of a stored token",
        [
            ("1,000 in use, of 1,000 live", &mut through(&small, &requests[0])),
            ("1,000 in use, of 1,000,000 live", &mut through(&large, &requests[1])),
            ("200,000 in use, of 1,000,000 live", &mut through(&large, &requests[2])),
        ],
    )
    .await;
    ratio("a million live / a thousand, the same number in use", million / thousand);
    ratio("the same with 200,000 in use, more than are remembered", scattered / thousand);
}
