//! Detects PostgreSQL outages, so that queries fail at once instead of each waiting for a timeout.

use std::time::{Duration, Instant};

use anyhow::{anyhow, bail};
use sqlx::postgres::PgConnectOptions;
use sqlx::{ConnectOptions, Connection, Executor, PgConnection, Row};
use tokio::sync::watch;

use super::{Db, Pools};
use crate::{Error, Result};

const PROBE_INTERVAL: Duration = Duration::from_millis(500);
const PROBE_TIMEOUT: Duration = Duration::from_secs(5);
/// PostgreSQL's error code.
const TOO_MANY_CONNECTIONS: &str = "53300";

#[derive(Default)]
pub(super) struct Health {
    is_down: watch::Sender<bool>,
    /// When the database last went down or came back.
    last_change: watch::Sender<Option<Instant>>,
}

impl Health {
    /// Whether an outage began or ended during the last `period`.
    pub(super) fn has_changed_within(&self, period: Duration) -> bool {
        self.last_change.borrow().is_some_and(|at| at.elapsed() < period)
    }

    fn set_down(&self, is_down: bool) {
        self.last_change.send_replace(Some(Instant::now()));
        self.is_down.send_replace(is_down);
    }
}

impl Db {
    /// Whether the latest probe of [`Self::watch`] failed.
    pub fn is_down(&self) -> bool {
        *self.0.health.is_down.borrow()
    }

    /// Probes PostgreSQL for as long as the node runs. On SQLite, returns immediately.
    ///
    /// The probe has its own connection, so that an exhausted pool does not look like an outage.
    pub async fn watch(&self) {
        let Pools::Postgres { pool, .. } = &self.0.pools else { return };
        let options = pool.connect_options();
        let mut connection = None;
        loop {
            let probing = tokio::time::timeout(PROBE_TIMEOUT, probe(&options, &mut connection));
            let result = probing.await.unwrap_or_else(|_| Err(anyhow!("no answer in time")));
            match result {
                Ok(()) => {
                    if self.is_down() {
                        self.0.health.set_down(false);
                        tracing::info!("the database is back");
                    }
                }
                Err(error) => {
                    if !self.is_down() {
                        self.0.health.set_down(true);
                        tracing::error!(cause = error.to_string(), "the database is unavailable");
                    }
                }
            }
            tokio::time::sleep(PROBE_INTERVAL).await;
        }
    }

    /// Runs `work`, but cancels it and fails as soon as the database is known to be down.
    pub(super) async fn unless_down<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut is_down = self.0.health.is_down.subscribe();
        tokio::select! {
            biased;
            _ = is_down.wait_for(|is_down| *is_down) => Err(Error::database_down()),
            result = work => result,
        }
    }
}

/// Checks the previous probe's connection, or a new one if that fails. Leaves a working connection
/// in `saved` for the next probe.
async fn probe(options: &PgConnectOptions, saved: &mut Option<PgConnection>) -> anyhow::Result<()> {
    if let Some(connection) = saved.take()
        && let Ok(connection) = require_writable(connection).await
    {
        *saved = Some(connection);
        return Ok(());
    }
    match options.connect().await {
        Ok(connection) => {
            *saved = Some(require_writable(connection).await?);
            Ok(())
        }
        // A server with no free connection is still up, and the pool's connections still work.
        Err(error) if is_too_many_connections(&error) => Ok(()),
        Err(error) => Err(error.into()),
    }
}

fn is_too_many_connections(error: &sqlx::Error) -> bool {
    let code = error.as_database_error().and_then(|error| error.code());
    code.as_deref() == Some(TOO_MANY_CONNECTIONS)
}

/// A ping would not be enough. PgBouncer answers pings without the server, and a former primary
/// that has become a read-only replica answers them too.
async fn require_writable(mut connection: PgConnection) -> anyhow::Result<PgConnection> {
    let read_only: String = connection.fetch_one("SHOW transaction_read_only").await?.try_get(0)?;
    if read_only != "off" {
        connection.close().await?;
        bail!("it is read-only");
    }
    Ok(connection)
}
