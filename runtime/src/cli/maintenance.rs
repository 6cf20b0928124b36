//! Commands that work beneath the API.

use anyhow::ensure;
use clap::Subcommand;

use super::{client::Remote, output::say, running, setup::Setup};
use crate::{
    login::root,
    secret::Secret,
    store::{Location, Store},
};

#[derive(Subcommand)]
pub(super) enum StoreCommand {
    /// Copy the store, whole, into an empty one. Stop its server first
    Copy {
        /// A SQLite file or postgres://... [default: this deployment's store]
        #[arg(long, value_name = "STORE")]
        from: Option<Secret>,
        /// postgres://..., or a SQLite file
        #[arg(long, env = "PORTCULLIS_COPY_TO", hide_env_values = true, value_name = "STORE")]
        to: Secret,
    },
}

async fn own_store(remote: &Remote, setup: &Setup) -> anyhow::Result<Location> {
    let store = setup.store()?;
    running::check_none_has_another_store(setup, &store).await?;
    match &store {
        Location::Sqlite(file) => remote.say_if_unused(format_args!("the store at {}", file.display())),
        Location::Postgres(_) => remote.say_if_unused("the PostgreSQL store of the local config"),
    }
    Ok(store)
}

/// Opening would create a store, in what is most likely the wrong place.
async fn open_existing(location: &Location) -> anyhow::Result<Store> {
    if let Location::Sqlite(path) = location {
        ensure!(path.exists(), "there is no store at {}; give the server's --config and --data-dir", path.display());
    }
    Ok(Store::open(location).await?)
}

pub(super) async fn store(
    StoreCommand::Copy { from, to }: StoreCommand,
    remote: &Remote,
    setup: &Setup,
) -> anyhow::Result<()> {
    let from = match from {
        Some(from) => Location::parse(from.expose())?,
        None => own_store(remote, setup).await?,
    };
    let (from, to) = (open_existing(&from).await?, Store::open(&Location::parse(to.expose())?).await?);
    for (table, rows) in from.copy_to(&to).await? {
        say!("{table}: {rows}");
    }
    say!(
        "Copied. Every node needs the signing key and salt that the source was used with; generated ones are in its data directory."
    );
    Ok(())
}

pub(super) async fn reset_root_password(remote: &Remote, setup: &Setup) -> anyhow::Result<()> {
    say!("{}", root::reset(&open_existing(&own_store(remote, setup).await?).await?).await?.expose());
    // Left set, PORTCULLIS_SERVER would send the revocation to what may be another deployment.
    let locally = if remote.server().is_some() { " --server= --token=" } else { "" };
    let revoke = format!("portcullis token revoke --actor datahub{}{locally}", setup.flags());
    eprintln!("Sessions and tokens from before still work. To end them: {revoke}");
    Ok(())
}
