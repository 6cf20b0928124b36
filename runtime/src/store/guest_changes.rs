//! Writes the versions of uploaded guests.

use super::{Statement, Store, driver::sql, guests::GuestVersion};
use crate::error::Result;

pub(crate) const KEPT_VERSIONS: u32 = 10;

// A removed guest's numbers are used again, so a number alone does not say which version a caller has read.
impl Store {
    /// Stores the next version, and makes it live in place of `replaced`. If the number is no longer the next, or the
    /// live version now differs from `replaced`, this changes nothing and returns false.
    pub(crate) async fn add_guest_version(
        &self,
        guest: &GuestVersion,
        replaced: Option<&GuestVersion>,
        component: Vec<u8>,
    ) -> Result<bool> {
        const NEWEST: &str = "SELECT COALESCE(MAX(version), 0) FROM guest_versions WHERE name = $1";
        let GuestVersion { name, version, digest, size, settings, created_by, created_at, .. } = guest.clone();
        let insert = format!(
            "INSERT INTO guest_versions SELECT $1, $2, $3, $4, $5, $6, $7, 1
             WHERE ({NEWEST}) + 1 = $2 AND NOT EXISTS (
                 SELECT 1 FROM guest_versions WHERE name = $1 AND live = 1 AND (digest <> $8 OR settings <> $9))"
        );
        let (old_digest, old_settings) = replaced.map(|old| (&*old.digest, &*old.settings)).unwrap_or_default();
        // The later statements go by what is stored, so that they do no harm if the first one inserts nothing.
        let touched = self.change_guests([
            sql!(
                insert,
                name.clone(),
                version,
                digest.clone(),
                size,
                settings,
                created_by,
                created_at,
                old_digest,
                old_settings
            ),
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

    /// False if that version is no longer stored, or if `replaced` is given and is no longer the live one.
    pub(crate) async fn make_guest_live(&self, guest: &GuestVersion, replaced: Option<i64>) -> Result<bool> {
        let GuestVersion { name, version, digest, settings, .. } = guest.clone();
        let update = "UPDATE guest_versions SET live = CASE WHEN version = $2 THEN 1 ELSE 0 END
             WHERE name = $1 AND EXISTS (
                 SELECT 1 FROM guest_versions WHERE name = $1 AND version = $2 AND digest = $3 AND settings = $4)
             AND NOT EXISTS (
                 SELECT 1 FROM guest_versions WHERE name = $1 AND live = 1 AND version <> COALESCE($5, version))";
        Ok(self.change_guests([sql!(update, name, version, digest, settings, replaced)]).await? > 0)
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

#[cfg(test)]
mod tests {
    use tempfile::TempDir;

    use super::*;
    use crate::store::Location;

    async fn empty_store() -> (Store, TempDir) {
        let folder = tempfile::tempdir().unwrap();
        (Store::open(&Location::Sqlite(folder.path().join("store.db"))).await.unwrap(), folder)
    }

    fn version(version: i64) -> GuestVersion {
        GuestVersion {
            name: "keys".into(),
            version,
            digest: "digest".into(),
            size: 1,
            settings: format!(r#"{{"order":{version}}}"#),
            created_by: "ada".into(),
            created_at: 0,
            live: true,
        }
    }

    async fn add(store: &Store, number: i64, replaced: Option<i64>) -> bool {
        store.add_guest_version(&version(number), replaced.map(version).as_ref(), vec![0]).await.unwrap()
    }

    async fn live(store: &Store) -> Vec<i64> {
        store.live_guests().await.unwrap().iter().map(|guest| guest.version).collect()
    }

    #[tokio::test]
    async fn a_change_that_another_has_overtaken_changes_nothing() {
        let (store, _folder) = empty_store().await;
        for number in 1..=11 {
            assert!(add(&store, number, (number > 1).then_some(number - 1)).await);
        }
        assert!(!add(&store, 10, Some(9)).await && !add(&store, 1, None).await);
        assert_eq!(live(&store).await, [11]);

        assert!(!store.make_guest_live(&version(9), Some(10)).await.unwrap());
        assert!(store.make_guest_live(&version(10), Some(11)).await.unwrap());
        assert!(store.make_guest_live(&version(2), None).await.unwrap());
        assert!(!add(&store, 12, Some(11)).await);
        assert_eq!(live(&store).await, [2]);
        assert!(add(&store, 12, Some(2)).await);
        assert_eq!((live(&store).await, store.guest_versions("keys").await.unwrap().len()), (vec![12], 10));

        assert!(store.remove_guest("keys").await.unwrap());
        assert!(!add(&store, 13, Some(12)).await && live(&store).await.is_empty());
    }

    #[tokio::test]
    async fn a_new_guest_is_not_taken_for_a_removed_one_with_the_same_number() {
        let other_component = GuestVersion { digest: "other".into(), ..version(1) };
        let other_settings = GuestVersion { settings: "{}".into(), ..version(1) };
        for new in [other_component, other_settings] {
            let (store, _folder) = empty_store().await;
            assert!(add(&store, 1, None).await && store.remove_guest("keys").await.unwrap());
            assert!(store.add_guest_version(&new, None, vec![0]).await.unwrap());

            assert!(!add(&store, 2, Some(1)).await);
            assert!(!store.make_guest_live(&version(1), None).await.unwrap());
            assert_eq!(live(&store).await, [1]);
            assert!(store.make_guest_live(&new, None).await.unwrap());
        }
    }
}
