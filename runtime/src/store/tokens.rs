//! Token records and cut-offs.

use std::{fmt, str::FromStr};

#[cfg(feature = "server")]
use base64::prelude::BASE64_STANDARD;
use base64::{Engine, prelude::BASE64_URL_SAFE_NO_PAD};

use super::{
    Page, Reading, Row, Statement, Store,
    driver::{FromValue, Value},
    sql,
};
use crate::error::{Error, Result};

const URN_PREFIX: &str = "urn:li:dataHubAccessToken:";
const COLUMNS: &str = "id, kind, name, description, actor_id, owner_id, created_at, expires_at, last_used_at";
/// Keeps a transaction, and the wait of the next writer, short.
const BATCH: usize = 500;

/// SHA-256 of a token and the salt.
#[derive(Debug, Clone, Copy, PartialEq, Eq, Hash)]
pub(crate) struct TokenId(pub(crate) [u8; 32]);

#[cfg(feature = "server")]
impl TokenId {
    /// In standard base64 with padding, the form that the token's URN has.
    pub(crate) fn padded(&self) -> String {
        BASE64_STANDARD.encode(self.0)
    }

    pub(crate) fn urn(&self) -> String {
        format!("{URN_PREFIX}{}", self.padded())
    }
}

/// Safe in a URL.
impl fmt::Display for TokenId {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&BASE64_URL_SAFE_NO_PAD.encode(self.0))
    }
}

/// Takes either kind of base64, and the URN.
impl FromStr for TokenId {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let text =
            text.strip_prefix(URN_PREFIX).unwrap_or(text).trim_end_matches('=').replace('+', "-").replace('/', "_");
        let bytes = BASE64_URL_SAFE_NO_PAD.decode(text).ok().and_then(|bytes| bytes.try_into().ok());
        bytes.map(Self).ok_or_else(|| Error::invalid("a token id is a SHA-256 hash in base64"))
    }
}

impl From<TokenId> for Value {
    fn from(id: TokenId) -> Self {
        id.0.to_vec().into()
    }
}

impl FromValue for TokenId {
    fn from_value(value: Value) -> Option<Self> {
        Vec::from_value(value)?.try_into().ok().map(Self)
    }
}

/// The `type` claim of a token.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum TokenKind {
    /// Made at sign-in. It has no record.
    Session,
    /// Made by a person, for their own programs.
    Personal,
    /// Made for a service account.
    ServiceAccount,
}

impl TokenKind {
    /// `SESSION`, `PERSONAL` or `SERVICE_ACCOUNT`.
    pub fn as_str(self) -> &'static str {
        match self {
            Self::Session => "SESSION",
            Self::Personal => "PERSONAL",
            Self::ServiceAccount => "SERVICE_ACCOUNT",
        }
    }

    pub(crate) fn parse(text: &str) -> Option<Self> {
        [Self::Session, Self::Personal, Self::ServiceAccount].into_iter().find(|kind| kind.as_str() == text)
    }

    pub(crate) fn for_actor(id: &str) -> Self {
        if id.starts_with(crate::actor::SERVICE_PREFIX) { Self::ServiceAccount } else { Self::Personal }
    }
}

impl FromValue for TokenKind {
    fn from_value(value: Value) -> Option<Self> {
        Self::parse(&String::from_value(value)?)
    }
}

/// What is known of a token; never the token itself. Times are milliseconds since the Unix epoch.
#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct TokenInfo {
    pub(crate) hash: TokenId,
    /// What it was made for.
    pub kind: TokenKind,
    /// Its label.
    pub name: String,
    /// A longer label.
    pub description: Option<String>,
    /// Whom it authenticates.
    pub actor_id: String,
    /// Who made it.
    pub owner_id: String,
    /// When it was made.
    pub created_at: i64,
    /// When it stops working, if ever.
    pub expires_at: Option<i64>,
    /// When it was last used. This may be up to a minute too early.
    pub last_used_at: Option<i64>,
}

impl TokenInfo {
    /// The id to revoke it by. Safe in a URL, and no secret.
    pub fn id(&self) -> String {
        self.hash.to_string()
    }

    fn read(row: &mut Row) -> Result<Self> {
        Ok(Self {
            hash: row.take()?,
            kind: row.take()?,
            name: row.take()?,
            description: row.take()?,
            actor_id: row.take()?,
            owner_id: row.take()?,
            created_at: row.take()?,
            expires_at: row.take()?,
            last_used_at: row.take()?,
        })
    }

    /// `tail` sees the record as `$1` to `$8`, and `revoked_at` as `$9`.
    fn insert(&self, revoked_at: Option<i64>, tail: &str) -> Statement {
        sql!(
            format!(
                "INSERT INTO tokens ({COLUMNS}, revoked_at, seq) SELECT $1, $2, $3, $4, $5, $6, $7, $8, NULL, $9, seq FROM feed {tail}"
            ),
            self.hash,
            self.kind.as_str(),
            self.name.clone(),
            self.description.clone(),
            self.actor_id.clone(),
            self.owner_id.clone(),
            self.created_at,
            self.expires_at,
            revoked_at,
        )
    }
}

/// Narrows a listing. Every part that is set must hold.
#[derive(Debug, Clone, Default)]
pub(crate) struct TokenFilter {
    /// As its actor or as its owner.
    pub(crate) involving: Option<String>,
    pub(crate) actors: Vec<String>,
    pub(crate) owners: Vec<String>,
    pub(crate) names: Vec<String>,
    pub(crate) expires_before: Option<i64>,
}

impl TokenFilter {
    fn to_sql(&self) -> (String, Vec<Value>) {
        let mut condition = "revoked_at IS NULL".to_owned();
        let mut params: Vec<Value> = Vec::new();
        if let Some(id) = &self.involving {
            params.push(id.clone().into());
            condition += " AND (actor_id = $1 OR owner_id = $1)";
        }
        for (column, values) in [("actor_id", &self.actors), ("owner_id", &self.owners), ("name", &self.names)] {
            if !values.is_empty() {
                let marks: Vec<_> = (1..=values.len()).map(|offset| format!("${}", params.len() + offset)).collect();
                condition += &format!(" AND {column} IN ({})", marks.join(", "));
                params.extend(values.iter().cloned().map(Value::from));
            }
        }
        if let Some(time) = self.expires_before {
            params.push(time.into());
            condition += &format!(" AND expires_at < ${}", params.len());
        }
        (condition, params)
    }
}

impl Store {
    /// Whether it was stored: a service account's token is not, once the account is gone.
    pub(crate) async fn add_token(&self, token: &TokenInfo) -> Result<bool> {
        let tail = "WHERE $2 <> 'SERVICE_ACCOUNT' OR EXISTS (SELECT 1 FROM service_accounts WHERE id = $5)";
        Ok(self.change([token.insert(None, tail)]).await? == [1])
    }

    /// Adds the records that are new and not cut off, with their service accounts, and counts them.
    #[cfg(feature = "server")]
    pub(crate) async fn import_tokens(&self, tokens: &[TokenInfo]) -> Result<u64> {
        const TOKEN: &str =
            "WHERE NOT EXISTS (SELECT 1 FROM cutoffs WHERE actor_id = $5 AND not_before > $7) ON CONFLICT DO NOTHING";
        const ACCOUNT: &str = "INSERT INTO service_accounts SELECT $1, $1, NULL, $2, $3 FROM feed
             WHERE NOT EXISTS (SELECT 1 FROM cutoffs WHERE actor_id = $1) ON CONFLICT DO NOTHING";
        let mut added = 0;
        for batch in tokens.chunks(BATCH) {
            let accounts = batch.iter().filter(|token| token.kind == TokenKind::ServiceAccount);
            let accounts =
                accounts.map(|token| sql!(ACCOUNT, token.actor_id.clone(), token.owner_id.clone(), token.created_at));
            let statements: Vec<_> = batch.iter().map(|token| token.insert(None, TOKEN)).chain(accounts).collect();
            added += self.change(statements).await?[..batch.len()].iter().sum::<u64>();
        }
        Ok(added)
    }

    /// The record of a token that is not revoked.
    pub(crate) async fn token(&self, id: TokenId) -> Result<Option<TokenInfo>> {
        self.first(
            sql!(format!("SELECT {COLUMNS} FROM tokens WHERE id = $1 AND revoked_at IS NULL"), id),
            TokenInfo::read,
        )
        .await
    }

    pub(crate) async fn tokens(&self, filter: &TokenFilter, start: u32, count: u32) -> Result<Page<TokenInfo>> {
        let (condition, params) = filter.to_sql();
        let total =
            Statement { sql: format!("SELECT COUNT(*) FROM tokens WHERE {condition}").into(), params: params.clone() };
        let page = format!(
            "SELECT {COLUMNS} FROM tokens WHERE {condition} ORDER BY created_at DESC, id DESC LIMIT {count} OFFSET {start}"
        );
        Ok(Page {
            items: self.all(Reading::Slow, Statement { sql: page.into(), params }, TokenInfo::read).await?,
            total: self.count(total).await?,
        })
    }

    /// Records a token as revoked, whether or not it had a record.
    pub(crate) async fn revoke_token(&self, token: &TokenInfo, now: i64) -> Result<()> {
        // SQLite needs a WHERE to tell the upsert from a join.
        let tail = "WHERE 1 = 1 ON CONFLICT (id) DO UPDATE SET revoked_at = $9, expires_at = $8, seq = excluded.seq";
        self.change([token.insert(Some(now), tail)]).await.map(drop)
    }

    pub(crate) async fn revoke_actor(&self, actor_id: &str, not_before: i64) -> Result<()> {
        self.change(cut_off(actor_id, not_before)).await.map(drop)
    }

    /// Takes no part in the feed, whose lock revocations need. It waits for no row either, and so cannot
    /// deadlock: a locked row is being revoked, or getting its last use from another node.
    pub(crate) async fn record_uses(&self, uses: &[(TokenId, i64)]) -> Result<()> {
        let skip_locked = self.0.dialect().skip_locked;
        for batch in uses.chunks(BATCH) {
            let rows: Vec<_> = (1..=batch.len()).map(|row| format!("(${}, ${})", 2 * row - 1, 2 * row)).collect();
            let sql = format!(
                "WITH uses (id, at) AS (VALUES {}),
                      free AS (SELECT id FROM tokens WHERE id IN (SELECT id FROM uses) {skip_locked})
                 UPDATE tokens SET last_used_at = uses.at FROM uses JOIN free USING (id)
                 WHERE tokens.id = uses.id AND COALESCE(last_used_at, 0) < uses.at",
                rows.join(", ")
            );
            let params = batch.iter().flat_map(|(id, at)| [Value::from(*id), Value::from(*at)]).collect();
            self.0.write_quietly(Statement { sql: sql.into(), params }).await?;
        }
        Ok(())
    }

    pub(crate) async fn prune_tokens(&self, expired_before: i64) -> Result<()> {
        self.prune("tokens", expired_before).await
    }

    /// Whether any record, of a live or a revoked token, still matters.
    pub(crate) async fn has_unexpired_tokens(&self, now: i64) -> Result<bool> {
        Ok(!self
            .0
            .read(sql!("SELECT id FROM tokens WHERE expires_at IS NULL OR expires_at > $1 LIMIT 1", now), Reading::Slow)
            .await?
            .is_empty())
    }
}

pub(super) fn cut_off(actor_id: &str, not_before: i64) -> [Statement; 2] {
    [
        sql!(
            "INSERT INTO cutoffs SELECT $1, $2, seq FROM feed WHERE 1 = 1
             ON CONFLICT (actor_id) DO UPDATE SET not_before = $2, seq = excluded.seq WHERE cutoffs.not_before < $2",
            actor_id,
            not_before,
        ),
        sql!(
            "UPDATE tokens SET revoked_at = $2, seq = (SELECT seq FROM feed) WHERE actor_id = $1 AND revoked_at IS NULL",
            actor_id,
            not_before,
        ),
    ]
}
