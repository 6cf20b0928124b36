//! The keys that guests have used up. Times are the database's, so that nodes' clocks need not agree.

use std::sync::Arc;

use super::{Reading, Row, Store, sql};
use crate::error::Result;

const PRUNED_AT_ONCE: u64 = 1000;

#[derive(Clone, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct ReplayKey {
    pub(crate) entry: Arc<str>,
    pub(crate) digest: [u8; 32],
}

impl Store {
    /// Keeps each key for its seconds, and says whether it was free. The keys must come sorted, or two
    /// nodes could each hold a row that the other waits for.
    pub(crate) async fn use_up(&self, keys: &[(&ReplayKey, u32)]) -> Result<Vec<bool>> {
        let now = self.0.dialect().now_ms;
        let upsert = format!(
            "INSERT INTO replay_keys VALUES ($1, $2, {now} + 1000 * $3) ON CONFLICT (entry, digest)
             DO UPDATE SET expires_at = excluded.expires_at WHERE replay_keys.expires_at <= {now}"
        );
        let statements =
            keys.iter().map(|&(key, seconds)| sql!(upsert.clone(), &*key.entry, key.digest.to_vec(), seconds));
        Ok(self.0.write_quietly(statements.collect()).await?.into_iter().map(|rows| rows == 1).collect())
    }

    pub(crate) async fn is_used_up(&self, key: &ReplayKey) -> Result<bool> {
        let now = self.0.dialect().now_ms;
        let query = format!("SELECT entry FROM replay_keys WHERE entry = $1 AND digest = $2 AND expires_at > {now}");
        Ok(self.first(sql!(query, &*key.entry, key.digest.to_vec()), Row::take::<String>).await?.is_some())
    }

    /// Deletes the keys whose time is over, and returns how many each entry has left.
    pub(crate) async fn prune_replay_keys(&self) -> Result<Vec<(String, i64)>> {
        let dialect = self.0.dialect();
        let delete = format!(
            "DELETE FROM replay_keys WHERE (entry, digest) IN
             (SELECT entry, digest FROM replay_keys WHERE expires_at <= {} LIMIT {PRUNED_AT_ONCE} {})",
            dialect.now_ms, dialect.skip_locked
        );
        while self.0.write_quietly(vec![sql!(delete.clone())]).await? == [PRUNED_AT_ONCE] {}
        let count = sql!("SELECT entry, COUNT(*) FROM replay_keys GROUP BY entry");
        self.all(Reading::Slow, count, |row| Ok((row.take()?, row.take()?))).await
    }
}
