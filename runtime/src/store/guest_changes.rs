//! Writes the versions of uploaded guests.

use super::{Statement, Store, driver::sql, guests::GuestVersion};
use crate::error::Result;

pub(crate) const KEPT_VERSIONS: u32 = 10;

impl Store {
    /// Stores the next version, and makes it live in place of `replaced`. If another node has changed the guest since
    /// those two numbers were read, this changes nothing and returns false.
    pub(crate) async fn add_guest_version(
        &self,
        guest: &GuestVersion,
        replaced: Option<i64>,
        component: Vec<u8>,
    ) -> Result<bool> {
        const NEWEST: &str = "SELECT COALESCE(MAX(version), 0) FROM guest_versions WHERE name = $1";
        let GuestVersion { name, version, digest, size, settings, created_by, created_at, .. } = guest.clone();
        let insert = format!(
            "INSERT INTO guest_versions SELECT $1, $2, $3, $4, $5, $6, $7, 1
             WHERE ({NEWEST}) + 1 = $2 AND ({NEWEST} AND live = 1) = $8"
        );
        let replaced = replaced.unwrap_or(0);
        // The later statements go by what is stored, so that they do no harm if the first one inserts nothing.
        let touched = self.change_guests([
            sql!(insert, name.clone(), version, digest.clone(), size, settings, created_by, created_at, replaced),
            sql!("INSERT INTO components VALUES ($1, $2) ON CONFLICT DO NOTHING", digest, component),
            sql!(
                format!("UPDATE guest_versions SET live = 0 WHERE name = $1 AND version < ({NEWEST} AND live = 1)"),
                name.clone()
            ),
            sql!(
                format!("DELETE FROM guest_versions WHERE name = $1 AND version <= ({NEWEST}) - $2"),
                name,
                i64::from(KEPT_VERSIONS)
            ),
        ]);
        Ok(touched.await? == 1)
    }

    /// False if there is no such version.
    pub(crate) async fn make_guest_live(&self, name: &str, version: i64) -> Result<bool> {
        Ok(self.change_guests([make_live(name, version)]).await? > 0)
    }

    /// False if there is no such guest.
    pub(crate) async fn remove_guest(&self, name: &str) -> Result<bool> {
        Ok(self.change_guests([sql!("DELETE FROM guest_versions WHERE name = $1", name)]).await? > 0)
    }

    /// Returns the rows that the first statement touched.
    async fn change_guests<const N: usize>(&self, statements: [Statement; N]) -> Result<u64> {
        let tidy = [
            sql!("DELETE FROM components WHERE digest NOT IN (SELECT digest FROM guest_versions)"),
            sql!("UPDATE feed SET guests_seq = seq"),
        ];
        Ok(self.change(statements.into_iter().chain(tidy)).await?[0])
    }
}

fn make_live(name: &str, version: i64) -> Statement {
    sql!(
        "UPDATE guest_versions SET live = CASE WHEN version = $2 THEN 1 ELSE 0 END
         WHERE name = $1 AND EXISTS (SELECT 1 FROM guest_versions WHERE name = $1 AND version = $2)",
        name,
        version,
    )
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::store::Location;

    async fn add(store: &Store, version: i64, replaced: Option<i64>) -> bool {
        let guest = GuestVersion {
            name: "keys".into(),
            version,
            digest: "digest".into(),
            size: 1,
            settings: "{}".into(),
            created_by: "ada".into(),
            created_at: 0,
            live: true,
        };
        store.add_guest_version(&guest, replaced, vec![0]).await.unwrap()
    }

    async fn live(store: &Store) -> Vec<i64> {
        store.live_guests().await.unwrap().iter().map(|guest| guest.version).collect()
    }

    #[tokio::test]
    async fn an_upload_that_another_change_has_overtaken_changes_nothing() {
        let folder = tempfile::tempdir().unwrap();
        let store = Store::open(&Location::Sqlite(folder.path().join("store.db"))).await.unwrap();
        for version in 1..=11 {
            assert!(add(&store, version, (version > 1).then_some(version - 1)).await);
        }
        assert!(!add(&store, 10, Some(9)).await && !add(&store, 1, None).await);
        assert_eq!(live(&store).await, [11]);

        assert!(store.make_guest_live("keys", 2).await.unwrap());
        assert!(!add(&store, 12, Some(11)).await);
        assert_eq!(live(&store).await, [2]);
        assert!(add(&store, 12, Some(2)).await);
        assert_eq!((live(&store).await, store.guest_versions("keys").await.unwrap().len()), (vec![12], 10));

        assert!(store.remove_guest("keys").await.unwrap());
        assert!(!add(&store, 13, Some(12)).await && live(&store).await.is_empty());
    }
}
