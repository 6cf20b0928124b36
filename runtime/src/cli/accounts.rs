//! `portcullis service-account`.

use clap::Subcommand;
use serde_json::json;

use super::{
    client::{Paging, Remote, escape},
    output::{field, note_more, table},
    setup::Setup,
};
use crate::runtime::Purpose;

#[derive(Subcommand)]
pub(super) enum Command {
    /// Create an account, and print its id
    Create {
        /// A label that no other account has
        name: String,
        /// A longer label
        #[arg(long)]
        description: Option<String>,
    },
    /// List the accounts, newest first
    List(Paging),
    /// Delete an account, and revoke its tokens
    Delete {
        /// service_...
        id: String,
    },
}

pub(super) async fn run(command: Command, remote: &Remote, setup: &Setup) -> anyhow::Result<()> {
    let client = remote.connect(setup, Purpose::ManageTokens).await?;
    match command {
        Command::Create { name, description } => {
            let account = client.post("service-accounts", &json!({"name": name, "description": description})).await?;
            remote.print(&account, field(&account, "id"))
        }
        Command::List(paging) => {
            let page = client.get(&format!("service-accounts?{}", paging.query())).await?;
            let columns = [("ID", "id"), ("NAME", "name"), ("CREATED BY", "createdBy"), ("CREATED", "createdAt")];
            remote.print(
                &page,
                table(
                    &page["serviceAccounts"],
                    &columns,
                    "No service accounts. Create one with `portcullis service-account create NAME`.",
                ),
            )?;
            note_more(&page, "serviceAccounts");
            Ok(())
        }
        Command::Delete { id } => remote.print(
            &client.delete(&format!("service-accounts/{}", escape(&id))).await?,
            "Deleted, and its tokens revoked.",
        ),
    }
}
