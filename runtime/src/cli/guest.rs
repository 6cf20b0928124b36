//! `portcullis guest`.

use std::{path::PathBuf, process::ExitCode};

use anyhow::ensure;
use clap::{Args, Subcommand};
use serde_json::{Map, Value, json};

use super::{
    cases,
    client::{Client, Remote, escape},
    explain::RequestArgs,
    guest_args::GuestArgs,
    new,
    output::{field, printable, table, with_progress},
    setup::Setup,
    trial,
};
use crate::{files, runtime::Purpose, sandbox::MAX_COMPONENT, secret::Secret};

#[derive(Subcommand)]
pub(super) enum Command {
    /// Write a project that builds into a guest
    New(new::Args),
    /// Run a guest on one request, with no server; exits with 1 if it does not load, traps or exceeds a limit
    Try {
        #[command(flatten)]
        guest: GuestArgs,
        #[command(flatten)]
        request: RequestArgs,
    },
    /// Run a table of cases against a guest; exits with 1 if one fails
    Test {
        #[command(flatten)]
        guest: GuestArgs,
        /// The requests, and the answers to expect
        #[arg(value_name = "CASES.yaml")]
        cases: PathBuf,
    },
    /// Put a guest live. Settings that are not given stay as they were
    Upload {
        #[command(flatten)]
        guest: GuestArgs,
        /// Its name in the chain [default: the file's name]
        #[arg(long)]
        name: Option<String>,
        /// The only headers that it sees; it is skipped when none is present
        #[arg(long, value_name = "NAME,...", value_delimiter = ',')]
        headers: Vec<String>,
        /// Remove one of its `configs`; repeat for more
        #[arg(long, value_name = "KEY")]
        unset: Vec<String>,
        /// Lower runs earlier
        #[arg(long, allow_negative_numbers = true)]
        position: Option<i64>,
        /// Run it and count its answers, but never let it decide
        #[arg(long, num_args = 0..=1, require_equals = true, default_missing_value = "true")]
        shadow: Option<bool>,
    },
    /// List the uploaded guests, in the order of the chain
    List,
    /// Show a guest's versions and settings
    Show(Named),
    /// Go back to the next lower version number
    Rollback {
        #[command(flatten)]
        guest: Named,
        /// Go to this version instead
        #[arg(long)]
        version: Option<i64>,
    },
    /// Remove a guest and all its versions
    Remove(Named),
}

#[derive(Args)]
pub(super) struct Named {
    /// The guest's name
    name: String,
}

pub(super) async fn run(command: Command, remote: &Remote, setup: &Setup) -> anyhow::Result<ExitCode> {
    match command {
        Command::New(args) => new::run(&args)?,
        Command::Try { guest, request } => return trial::run(&guest, &request, remote.json, setup).await,
        Command::Test { guest, cases } => return cases::run(&guest, &cases, remote.json, setup).await,
        Command::Upload { guest, name, headers, unset, position, shadow } => {
            let mut patch = guest.patch()?;
            for key in unset {
                patch.entry("configs").or_insert(json!({}))[key] = Value::Null;
            }
            let flags = [
                ("headers", json!(Some(headers).filter(|headers| !headers.is_empty()))),
                ("position", json!(position)),
                ("shadow", json!(shadow)),
            ];
            patch.extend(
                flags.into_iter().filter(|(_, value)| !value.is_null()).map(|(key, value)| (key.to_owned(), value)),
            );
            let name =
                name.unwrap_or_else(|| guest.file.file_stem().unwrap_or_default().to_string_lossy().into_owned());
            upload(&guest, &name, patch, remote, setup).await?;
        }
        Command::List => {
            let listing = remote.connect(setup, Purpose::Serve).await?.get("guests").await?;
            let columns = [
                ("NAME", "name"),
                ("VERSION", "version"),
                ("UPLOADED", "createdAt"),
                ("BY", "createdBy"),
                ("SETTINGS", "settings"),
                ("ERROR", "error"),
            ];
            remote.print(
                &listing,
                table(&listing["guests"], &columns, "No uploaded guests. Write one with `portcullis guest new`."),
            )?;
        }
        Command::Show(Named { name }) => {
            let history = remote.connect(setup, Purpose::Serve).await?.get(&route(&name)).await?;
            let columns = [
                ("VERSION", "version"),
                ("LIVE", "live"),
                ("UPLOADED", "createdAt"),
                ("BY", "createdBy"),
                ("DIGEST", "digest"),
                ("SETTINGS", "settings"),
                ("CONFIGS", "configKeys"),
            ];
            remote.print(&history, table(&history["versions"], &columns, ""))?;
        }
        Command::Rollback { guest: Named { name }, version } => {
            let client = remote.connect(setup, Purpose::Serve).await?;
            let live = client.post(&format!("{}/rollback", route(&name)), &json!({"version": version})).await?;
            remote.print(&live, now_live(&live, &client))?;
        }
        Command::Remove(Named { name }) => {
            remote.print(&remote.connect(setup, Purpose::Serve).await?.delete(&route(&name)).await?, "Removed.")?
        }
    }
    Ok(ExitCode::SUCCESS)
}

fn route(name: &str) -> String {
    format!("guests/{}", escape(name))
}

fn now_live(version: &Value, client: &Client) -> String {
    let when =
        if client.has_server() { "is live" } else { "is stored, and goes live when a server starts on this store" };
    format!("{} version {} {when}.", field(version, "name"), field(version, "version"))
}

async fn upload(
    guest: &GuestArgs,
    name: &str,
    patch: Map<String, Value>,
    remote: &Remote,
    setup: &Setup,
) -> anyhow::Result<()> {
    let settings = guest.settings()?.map(|settings| ("settings", settings.to_string().into_bytes()));
    let parts = [("component", files::read(&guest.file, MAX_COMPONENT)?), ("patch", serde_json::to_vec(&patch)?)];
    let boundary = Secret::generate();
    let boundary = boundary.expose();
    let mut form = Vec::new();
    for (part, bytes) in parts.into_iter().chain(settings) {
        form.extend(
            format!("--{boundary}\r\nContent-Disposition: form-data; name=\"{part}\"\r\n\r\n")
                .bytes()
                .chain(bytes)
                .chain(*b"\r\n"),
        );
    }
    form.extend(format!("--{boundary}--\r\n").bytes());

    let client = remote.connect(setup, Purpose::Serve).await?;
    // A refusal in the middle of a large body would show as a broken pipe.
    let before = client.get("guests").await?;
    let previous = before["guests"].as_array().into_iter().flatten().find(|guest| guest["name"] == name);
    let had = previous.map(keys).unwrap_or_default();
    // A config can be a credential, so a misspelt name must not look like a revocation.
    for (key, _) in patch.get("configs").and_then(Value::as_object).into_iter().flatten().filter(|(_, to)| to.is_null())
    {
        ensure!(
            had.contains(&format!("configs.{key}")),
            "--unset: {name} has no config {key:?}; `guest show` lists its keys"
        );
    }
    let (route, kind) = (route(name), format!("multipart/form-data; boundary={boundary}"));
    let live = with_progress("Uploading and compiling", client.send(http::Method::PUT, &route, &kind, form)).await?;
    let has = keys(&live);
    let dropped: Vec<_> = had.into_iter().filter(|key| !has.contains(key)).collect();
    if !dropped.is_empty() {
        eprintln!("This version no longer has {}. `guest rollback` undoes that.", printable(&dropped.join(", ")));
    }
    remote.print(&live, now_live(&live, &client))
}

/// The keys of a version's settings and of its `configs`.
fn keys(version: &Value) -> Vec<String> {
    let settings = version["settings"].as_object().into_iter().flat_map(Map::keys).cloned();
    let configs = version["configKeys"].as_array().into_iter().flatten().filter_map(Value::as_str);
    settings.chain(configs.map(|key| format!("configs.{key}"))).collect()
}
