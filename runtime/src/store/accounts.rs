//! Service accounts.

use super::{Page, Reading, Row, Store, sql, tokens::cut_off};
use crate::error::Result;

/// An actor that stands for a program.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct ServiceAccount {
    /// The actor id to issue tokens for: `service_<uuid>`.
    pub id: String,
    /// Its label, which no other account has.
    pub name: String,
    /// A longer label.
    pub description: Option<String>,
    /// Who made it.
    pub created_by: String,
    /// When, in milliseconds since the Unix epoch.
    pub created_at: i64,
}

fn read(row: &mut Row) -> Result<ServiceAccount> {
    Ok(ServiceAccount {
        id: row.take()?,
        name: row.take()?,
        description: row.take()?,
        created_by: row.take()?,
        created_at: row.take()?,
    })
}

impl Store {
    /// Whether it was stored, which it is not if the name is taken.
    pub(crate) async fn add_account(&self, account: ServiceAccount) -> Result<bool> {
        let ServiceAccount { id, name, description, created_by, created_at } = account;
        let insert = "INSERT INTO service_accounts VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING";
        Ok(self.change([sql!(insert, id, name, description, created_by, created_at)]).await? == [1])
    }

    pub(crate) async fn has_account(&self, id: &str) -> Result<bool> {
        Ok(self.first(sql!("SELECT id FROM service_accounts WHERE id = $1", id), |_| Ok(())).await?.is_some())
    }

    pub(crate) async fn accounts(&self, start: u32, count: u32) -> Result<Page<ServiceAccount>> {
        let page = "SELECT id, name, description, created_by, created_at FROM service_accounts ORDER BY created_at DESC, id LIMIT $1 OFFSET $2";
        let items = self.all(Reading::Slow, sql!(page, count, start), read).await?;
        Ok(Page { items, total: self.count(sql!("SELECT COUNT(*) FROM service_accounts")).await? })
    }

    /// Deletes the account and cuts off its tokens, as one change.
    pub(crate) async fn delete_account(&self, id: &str, not_before: i64) -> Result<()> {
        let delete = sql!("DELETE FROM service_accounts WHERE id = $1", id);
        self.change([delete].into_iter().chain(cut_off(id, not_before))).await.map(drop)
    }
}
