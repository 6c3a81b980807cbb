//! Notices that PostgreSQL is gone, so that callers are told at once instead of each timing out.

use std::time::{Duration, Instant};

use anyhow::bail;
use sqlx::postgres::PgConnectOptions;
use sqlx::{ConnectOptions, Connection, Executor, PgConnection, Row};
use tokio::sync::watch;

use super::{Db, Pools};
use crate::{Error, Result};

const PROBE_EVERY: Duration = Duration::from_millis(500);
const PROBE_WITHIN: Duration = Duration::from_secs(5);

#[derive(Default)]
pub(super) struct Health {
    is_down: watch::Sender<bool>,
    changed: watch::Sender<Option<Instant>>,
}

impl Health {
    pub(super) fn was_down_within(&self, time: Duration) -> bool {
        self.changed.borrow().is_some_and(|at| at.elapsed() < time)
    }
}

impl Db {
    pub fn is_down(&self) -> bool {
        *self.0.health.is_down.borrow()
    }

    /// Probes for ever, on a connection of its own: a busy pool is no outage.
    pub async fn watch(&self) {
        let Pools::Postgres { pool, .. } = &self.0.pools else { return };
        let (options, mut connection) = (pool.connect_options(), None);
        loop {
            let probing = tokio::time::timeout(PROBE_WITHIN, probe(&options, &mut connection));
            let cause = match probing.await {
                Ok(probed) => probed.err().map(|error| error.to_string()),
                Err(_) => Some("no answer in time".to_owned()),
            };
            if cause.is_some() != self.is_down() {
                self.0.health.changed.send_replace(Some(Instant::now()));
                self.0.health.is_down.send_replace(cause.is_some());
                match cause {
                    Some(cause) => tracing::error!(cause, "the database is unavailable"),
                    None => tracing::info!("the database is back"),
                }
            }
            tokio::time::sleep(PROBE_EVERY).await;
        }
    }

    /// Gives `work` up as soon as the database is known to be down.
    pub(super) async fn unless_down<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let mut is_down = self.0.health.is_down.subscribe();
        tokio::select! {
            biased;
            _ = is_down.wait_for(|is_down| *is_down) => Err(Error::database_down()),
            done = work => done,
        }
    }
}

async fn probe(options: &PgConnectOptions, kept: &mut Option<PgConnection>) -> anyhow::Result<()> {
    const TOO_MANY_CONNECTIONS: &str = "53300";
    if let Some(connection) = kept.take()
        && let Ok(connection) = writable(connection).await
    {
        *kept = Some(connection);
        return Ok(());
    }
    match options.connect().await {
        Err(sqlx::Error::Database(e)) if e.code().as_deref() == Some(TOO_MANY_CONNECTIONS) => {}
        connected => *kept = Some(writable(connected?).await?),
    }
    Ok(())
}

/// A pooler answers a bare ping by itself, and so does a former primary.
async fn writable(mut connection: PgConnection) -> anyhow::Result<PgConnection> {
    let read_only: String = connection.fetch_one("SHOW transaction_read_only").await?.try_get(0)?;
    if read_only != "off" {
        connection.close().await?;
        bail!("it is read-only");
    }
    Ok(connection)
}
