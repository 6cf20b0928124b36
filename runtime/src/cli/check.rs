//! `check`: loads the config as `serve` would, and serves nothing.

use anyhow::ensure;

use super::{
    client::Remote,
    output::{printable_lines, say},
    serve::{self, chain_names, prepare},
    setup::Setup,
};
use crate::{
    config::Config,
    datahub,
    login::LoginRoutes,
    runtime::{Portcullis, Purpose},
};

#[derive(clap::Args)]
#[group(skip)]
pub(super) struct Args {
    /// Also contact each issuer, provider, directory and DataHub, and report what it says
    #[arg(long)]
    connect: bool,
    // Taken so that a command line for `serve` can be checked as it is.
    #[command(flatten)]
    serve: serve::Args,
}

pub(super) async fn run(args: &Args, remote: &Remote, setup: &Setup) -> anyhow::Result<()> {
    remote.say_if_unused("the local config");
    let config = setup.load()?;
    config.warn_of_an_open_gate();
    // The Kafka gate listens only at `adminListen`.
    if config.file.kafka.is_none() {
        args.serve.address(&config)?;
    }
    let (portcullis, ..) = prepare(setup, &config, Purpose::Try).await?;
    let checked =
        if setup.has_file() { "The config is valid" } else { "No --config was given; the default config is valid" };
    say!("{checked}. Its chain: {}", chain_names(&portcullis));
    if args.connect { connect(&portcullis, &config).await } else { Ok(()) }
}

async fn connect(portcullis: &Portcullis, config: &Config) -> anyhow::Result<()> {
    let (live, mut reports) = (portcullis.live(), Vec::new());
    for entry in live.chain.entries() {
        reports.push((&*entry.name, entry.authenticator.connect().await));
    }
    reports.extend(LoginRoutes::new(portcullis, config)?.connect().await);
    reports.push(("upstream", datahub::connect(portcullis).await.into_iter().collect()));
    let found: Vec<_> =
        reports.iter().flat_map(|(name, results)| results.iter().map(move |result| (name, result))).collect();
    for (name, result) in &found {
        let line = result
            .as_ref()
            .map_or_else(|error| format!("FAILED {name}: {error}"), |text| format!("ok     {name}: {text}"));
        say!("{}", printable_lines(&line));
    }
    if found.is_empty() {
        say!("It names no issuer, provider or directory to contact.");
    }
    let failed = found.iter().filter(|(_, result)| result.is_err()).count();
    ensure!(failed == 0, "{failed} of {} checks failed", found.len());
    Ok(())
}
