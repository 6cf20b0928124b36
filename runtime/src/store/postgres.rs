//! The shared store: PostgreSQL, with LISTEN/NOTIFY to say when the feed has moved.

use std::{fmt::Display, future::poll_fn, pin::pin, sync::Arc, time::Duration};

use deadpool_postgres::{Manager, Object, Pool};
use futures_util::future::{join3, try_join_all};
use tokio::{
    sync::{Notify, Semaphore},
    task::JoinHandle,
    time::timeout,
};
use tokio_postgres::{
    Config, IsolationLevel, SimpleQueryMessage,
    config::SslMode,
    types::{ToSql, Type},
};
use tokio_postgres_rustls::MakeRustlsConnect;

use super::{
    MIGRATIONS,
    driver::{Driver, Row, Statement, Value},
    migrations_after,
};
use crate::{
    Secret,
    error::{Error, Result, causes},
    net,
    units::FilePath,
};

const POOL_SIZE: usize = 8;
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);
const OPERATION_TIMEOUT: Duration = Duration::from_secs(10);
/// Notifications are only a hint; this is how late a lost one makes us.
const POLL_INTERVAL: Duration = Duration::from_secs(1);
/// "portcull" in ASCII.
const MIGRATION_LOCK: i64 = 0x706f_7274_6375_6c6c;

pub(super) struct Postgres {
    pool: Pool,
    /// Writes queue on one lock anyway, and must leave connections for following the feed.
    writers: Semaphore,
    notified: Arc<Notify>,
    listener: JoinHandle<()>,
}

impl Postgres {
    pub(super) async fn open(url: &Secret) -> Result<Self> {
        let (config, tls) = settings(url)?;
        let pool =
            Pool::builder(Manager::new(config.clone(), tls.clone())).max_size(POOL_SIZE).build().map_err(failed)?;
        let notified = Arc::new(Notify::new());
        let store = Self {
            pool,
            writers: Semaphore::new(POOL_SIZE / 2),
            listener: tokio::spawn(listen(config, tls, notified.clone())),
            notified,
        };
        store.migrate().await?;
        Ok(store)
    }

    async fn connection(&self) -> Result<Object> {
        let connection =
            timeout(CONNECT_TIMEOUT, self.pool.get()).await.map_err(|_| failed("no connection within 3 s"))?;
        connection.map_err(|error| match error {
            deadpool_postgres::PoolError::Backend(error) => refused(error),
            error => failed(error),
        })
    }

    async fn migrate(&self) -> Result<()> {
        let mut connection = self.connection().await?;
        let transaction = begin(&mut connection).await.map_err(refused)?;
        let prepare = format!(
            "SET LOCAL statement_timeout = '10min';
             SELECT pg_advisory_xact_lock({MIGRATION_LOCK});
             CREATE TABLE IF NOT EXISTS store_format (version BIGINT NOT NULL)"
        );
        transaction.batch_execute(&prepare).await.map_err(refused)?;
        let found =
            transaction.query_one("SELECT COALESCE(MAX(version), 0) FROM store_format", &[]).await.map_err(refused)?;
        let pending = migrations_after(found.try_get(0).map_err(refused)?)?;
        for migration in pending {
            transaction.batch_execute(&migration.replace(" BLOB ", " BYTEA ")).await.map_err(refused)?;
        }
        if !pending.is_empty() {
            transaction
                .execute("INSERT INTO store_format VALUES ($1)", &[&(MIGRATIONS.len() as i64)])
                .await
                .map_err(refused)?;
        }
        transaction.commit().await.map_err(refused)
    }
}

impl Drop for Postgres {
    fn drop(&mut self) {
        self.listener.abort();
    }
}

/// A connection that goes back to the pool only if its work ended: one that timed out may be dead.
struct Lease(Option<Object>);

impl Lease {
    fn end<T>(
        mut self,
        pool: &Pool,
        result: Result<Result<T, tokio_postgres::Error>, tokio::time::error::Elapsed>,
    ) -> Result<T> {
        let result = result.map_err(|_| {
            // What cut this connection has most likely cut the idle ones too.
            pool.retain(|_, _| false);
            failed("no answer within 10 s")
        })?;
        self.0 = None;
        result.map_err(refused)
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        drop(self.0.take().map(Object::take));
    }
}

#[async_trait::async_trait]
impl Driver for Postgres {
    async fn read(&self, query: Statement) -> Result<Vec<Row>> {
        let mut lease = Lease(None);
        let connection = lease.0.insert(self.connection().await?);
        let params = typed(&query);
        // Pipelined, and in one transaction, so that a pooler cannot send the check to another server.
        let work = async {
            let (mode, rows, ended) = join3(
                connection.simple_query("BEGIN; SHOW transaction_read_only"),
                connection.query_typed(&query.sql, &params),
                connection.batch_execute("COMMIT"),
            )
            .await;
            let is_off = |message: &SimpleQueryMessage| matches!(message, SimpleQueryMessage::Row(row) if row.get(0) == Some("off"));
            let (is_primary, rows, ()) = (mode?.iter().any(is_off), rows?, ended?);
            is_primary.then(|| rows.iter().map(row).collect()).transpose()
        };
        let result = timeout(OPERATION_TIMEOUT, work).await;
        // A standby may lag by any length of time, so what it says is no proof that a token is still good.
        lease.end(&self.pool, result)?.ok_or_else(|| {
            self.pool.retain(|_, _| false);
            failed("the server is a standby or read-only, and not the primary")
        })
    }

    async fn write(&self, statements: Vec<Statement>) -> Result<Vec<u64>> {
        let _turn = timeout(OPERATION_TIMEOUT, self.writers.acquire())
            .await
            .map_err(|_| failed("writes have been queueing for 10 s"))?;
        let mut lease = Lease(None);
        let connection = lease.0.insert(self.connection().await?);
        let work = async {
            let transaction = begin(connection).await?;
            // The server ends a transaction whose node has left, or it would hold or await the feed's lock for good.
            transaction
                .batch_execute("SET LOCAL lock_timeout = '8s'; SET LOCAL idle_in_transaction_session_timeout = '8s'; NOTIFY portcullis")
                .await?;
            let mut prepared = Vec::new();
            for statement in &statements {
                let (params, types): (Vec<_>, Vec<_>) = typed(statement).into_iter().unzip();
                prepared.push((transaction.prepare_typed_cached(&statement.sql, &types).await?, params));
            }
            let mut touched = Vec::new();
            // Pipelined. A small `try_join_all` polls in order, and a request is sent when first polled.
            for batch in prepared.chunks(25) {
                touched.extend(
                    try_join_all(batch.iter().map(|(statement, params)| transaction.execute(statement, params)))
                        .await?,
                );
            }
            transaction.commit().await?;
            Ok(touched)
        };
        let result = timeout(OPERATION_TIMEOUT, work).await;
        lease.end(&self.pool, result)
    }

    async fn changed(&self) {
        let _ = timeout(POLL_INTERVAL, self.notified.notified()).await;
    }

    fn is_shared(&self) -> bool {
        true
    }
}

/// Each statement must see what committed before it took the feed's lock, whatever the server's default.
async fn begin(connection: &mut Object) -> Result<deadpool_postgres::Transaction<'_>, tokio_postgres::Error> {
    connection.build_transaction().isolation_level(IsolationLevel::ReadCommitted).start().await
}

async fn listen(config: Config, tls: MakeRustlsConnect, notified: Arc<Notify>) {
    loop {
        if let Ok(Ok((client, mut connection))) = timeout(CONNECT_TIMEOUT, config.connect(tls.clone())).await {
            let mut messages = pin!(async {
                while let Some(Ok(_)) = poll_fn(|context| connection.poll_message(context)).await {
                    notified.notify_one();
                }
            });
            let keep_listening = async {
                // Repeated, to find out that the connection has died without a word.
                while let Ok(Ok(())) = timeout(CONNECT_TIMEOUT, client.batch_execute("LISTEN portcullis")).await {
                    notified.notify_one();
                    tokio::time::sleep(Duration::from_secs(5)).await;
                }
            };
            tokio::select! { () = &mut messages => {}, () = keep_listening => {} }
        }
        tokio::time::sleep(Duration::from_millis(250)).await;
    }
}

/// Takes libpq's TLS parameters, which the client does not know. Unlike libpq, TLS always verifies the server.
fn settings(url: &Secret) -> Result<(Config, MakeRustlsConnect)> {
    // The password ends at the first `@`, and may hold a `?`.
    let url = url.expose();
    let query_at =
        url.match_indices('?').map(|(at, _)| at).find(|at| url.find('@').is_none_or(|password_end| *at > password_end));
    let (base, query) = query_at.map_or((url, ""), |at| (&url[..at], &url[at + 1..]));
    let (mut ca_file, mut mode, mut rest) = (None, None, Vec::new());
    for pair in query.split('&').filter(|pair| !pair.is_empty()) {
        match pair.split_once('=') {
            Some(("sslrootcert", "system")) => mode = mode.or(Some(SslMode::Require)),
            Some(("sslrootcert", path)) => {
                ca_file = Some(FilePath((*percent_encoding::percent_decode_str(path).decode_utf8_lossy()).into()))
            }
            Some(("sslmode", "require" | "verify-ca" | "verify-full")) => mode = Some(SslMode::Require),
            Some(("sslmode", "prefer")) => mode = Some(SslMode::Prefer),
            Some(("sslmode", "disable")) => mode = Some(SslMode::Disable),
            _ => rest.push(pair),
        }
    }
    let mut config: Config =
        format!("{base}?{}", rest.join("&")).parse().map_err(|error| Error::invalid(causes(&error)).at("store"))?;
    // A local server usually has a self-signed certificate, and no network to protect.
    let local = config.get_hostaddrs().iter().all(std::net::IpAddr::is_loopback)
        && config.get_hosts().iter().all(|host| match host {
            tokio_postgres::config::Host::Tcp(name) => {
                name == "localhost" || name.parse().is_ok_and(|ip: std::net::IpAddr| ip.is_loopback())
            }
            tokio_postgres::config::Host::Unix(_) => true,
        });
    let default_mode = match ca_file {
        Some(_) => SslMode::Require,
        None if local => SslMode::Disable,
        None => SslMode::Prefer,
    };
    config.ssl_mode(mode.unwrap_or(default_mode)).keepalives_idle(Duration::from_secs(30));
    if config.get_application_name().is_none() {
        config.application_name("portcullis");
    }
    Ok((config, MakeRustlsConnect::new(net::client_tls(ca_file.as_ref())?)))
}

fn typed<'a>(statement: &'a Statement) -> Vec<(&'a (dyn ToSql + Sync), Type)> {
    let typed = |value: &'a Value| -> (&'a (dyn ToSql + Sync), Type) {
        match value {
            Value::Int(value) => (value, Type::INT8),
            Value::Text(value) => (value, Type::TEXT),
            Value::Blob(value) => (value, Type::BYTEA),
        }
    };
    statement.params.iter().map(typed).collect()
}

fn row(row: &tokio_postgres::Row) -> Result<Row, tokio_postgres::Error> {
    let values = row.columns().iter().enumerate().map(|(index, column)| match *column.type_() {
        Type::INT8 => row.try_get(index).map(Value::Int),
        Type::BYTEA => row.try_get(index).map(Value::Blob),
        _ => row.try_get(index).map(Value::Text),
    });
    Ok(Row(values.collect::<Result<Vec<_>, _>>()?.into_iter()))
}

/// Leaves out the server's DETAIL, which can quote a row.
fn refused(error: tokio_postgres::Error) -> Error {
    failed(error.as_db_error().map_or_else(|| causes(&error), |error| error.message().to_owned()))
}

fn failed(cause: impl Display) -> Error {
    Error::unavailable(format_args!("the PostgreSQL store failed: {cause}"))
}
