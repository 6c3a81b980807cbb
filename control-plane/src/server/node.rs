//! Runs a node's listeners, job workers and periodic tasks, and shuts them down.
//!
//! A graceful shutdown has three stages:
//!
//! 1. `stop` is cancelled. Workers take no new jobs, and `/readyz` fails. The listeners stay open
//!    for `server.shutdown_delay`, so that a load balancer can notice.
//! 2. The listeners close, and running requests and jobs finish.
//! 3. After `server.shutdown_timeout` the node exits even if work is still running. The leases of
//!    its unfinished jobs expire, and the jobs run again.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::serve::ListenerExt;
use axum::{Router, ServiceExt};
use foundation::config::Span;
use foundation::db::schema;
use foundation::hold;
use foundation::http::RateLimits;
use foundation::outbox::{self, Lane};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use super::middleware::Dispatcher;
use super::{grpc, metrics, routes};
use crate::app::App;
use crate::config::ServerConfig;
use crate::setup::drift::DriftLogger;

const HOUSEKEEPING_INTERVAL: Duration = Duration::from_secs(60);
/// Closing the connections would wait for ever if the database is unreachable.
const DATABASE_CLOSE_TIMEOUT: Duration = Duration::from_secs(5);

/// The one role that `--only` limits a node to. By default a node has both.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum NodeRole {
    /// Serve requests, and leave background jobs to other nodes
    Api,
    /// Run background jobs, and serve only the health checks
    Worker,
}

pub struct Node {
    pub app: App,
    pub listener: TcpListener,
    pub only: Option<NodeRole>,
    /// The extra pages of `tenantry dev`.
    pub dev_pages: Option<Router>,
}

pub async fn listen(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))
}

async fn listen_if_configured(address: Option<SocketAddr>) -> Result<Option<TcpListener>> {
    match address {
        Some(address) => Ok(Some(listen(address).await?)),
        None => Ok(None),
    }
}

impl Node {
    /// Runs until `stop` is cancelled, and then shuts down gracefully. Returns an error at once if
    /// a newer release migrates the database.
    pub async fn run(self, stop: CancellationToken) -> Result<()> {
        let Self { app, listener, only, dev_pages } = self;
        let config = &app.config.server;
        let db = &app.services.cx.db;
        let serves_requests = only != Some(NodeRole::Worker);
        let runs_jobs = only != Some(NodeRole::Api);

        let rate_limits =
            Arc::new(RateLimits::new(&app.config.rate_limits, config.trusted_proxies.clone()));
        let dispatcher = if serves_requests {
            routes::all(&app, &rate_limits, dev_pages, stop.clone())?
        } else {
            routes::health_checks_only(&app, stop.clone())
        };
        let job_handlers = app.job_handlers()?;
        let lanes: &[Lane] = if runs_jobs { Lane::ALL } else { &[] };

        let grpc_address = if serves_requests { config.grpc_listen } else { None };
        let grpc_listener = listen_if_configured(grpc_address).await?;
        let metrics_listener = listen_if_configured(config.metrics_listen).await?;
        let mut drift_logger = DriftLogger::default();
        drift_logger.log_new_differences(&app).await?;
        let address = listener.local_addr()?;
        tracing::info!(%address, public_url = config.public_url.as_str(), "listening");

        let close_listeners = CancellationToken::new();
        // These tasks end by themselves during a graceful shutdown, and the node waits for them.
        let servers_and_workers = async {
            let (http_result, metrics_result, grpc_result, ()) = tokio::join!(
                serve_http(listener, dispatcher, &close_listeners),
                serve_metrics(metrics_listener, &app, &close_listeners),
                serve_grpc(grpc_listener, &app, &close_listeners),
                outbox::run(db.clone(), job_handlers, lanes, stop.clone()),
            );
            http_result.and(metrics_result).and(grpc_result)
        };
        // These tasks never end, and are dropped when the node exits.
        let periodic_tasks = async {
            let revocations = async {
                if serves_requests {
                    app.services.identity.sessions.follow_revocations().await;
                }
            };
            let timers = async {
                if runs_jobs {
                    let audit = app.audit();
                    tokio::join!(app.services.billing.run_scheduler(), audit.keep_exporting());
                }
            };
            let housekeeping = run_housekeeping(&app, &rate_limits, drift_logger);
            tokio::join!(db.watch(), housekeeping, revocations, timers)
        };

        tokio::select! {
            result = servers_and_workers => result?,
            _ = periodic_tasks => {}
            // Running work is not waited for, because the newer schema would reject its commits.
            too_new = schema::wait_until_too_new(db) => {
                tracing::error!(cause = %too_new, "stopping, because the schema is too new");
                stop.cancel();
                close_listeners.cancel();
                return Err(too_new.into());
            }
            () = shutdown_deadline(config, &stop, &close_listeners) => {
                tracing::warn!("stopping with work under way; its jobs will run again");
                return Ok(());
            }
        }
        tokio::time::timeout(DATABASE_CLOSE_TIMEOUT, db.close()).await.ok();
        Ok(())
    }
}

/// Times the stages of a shutdown, and returns when the node must not wait any longer.
async fn shutdown_deadline(
    config: &ServerConfig,
    stop: &CancellationToken,
    close_listeners: &CancellationToken,
) {
    stop.cancelled().await;
    tokio::time::sleep(config.shutdown_delay.map(Span::to_std).unwrap_or_default()).await;
    close_listeners.cancel();
    tokio::time::sleep(config.shutdown_timeout.to_std()).await;
}

/// Both HTTP listeners use this one non-generic function, so hyper's server is compiled only once.
async fn serve_http(
    listener: TcpListener,
    dispatcher: Dispatcher,
    close: &CancellationToken,
) -> Result<()> {
    let listener = listener.tap_io(|socket| {
        socket.set_nodelay(true).ok();
    });
    let service = dispatcher.into_service().into_make_service_with_connect_info::<SocketAddr>();
    axum::serve(listener, service).with_graceful_shutdown(close.clone().cancelled_owned()).await?;
    Ok(())
}

async fn serve_metrics(
    listener: Option<TcpListener>,
    app: &App,
    close: &CancellationToken,
) -> Result<()> {
    let Some(listener) = listener else { return Ok(()) };
    let dispatcher = Dispatcher { router: metrics::routes(app), forward_auth: None };
    serve_http(listener, dispatcher, close).await
}

async fn serve_grpc(
    listener: Option<TcpListener>,
    app: &App,
    close: &CancellationToken,
) -> Result<()> {
    let Some(listener) = listener else { return Ok(()) };
    grpc::serve(app.services.identity.clone(), listener, close.clone()).await
}

/// Deletes expired rows, and logs the problems that an operator should know about. Never returns.
async fn run_housekeeping(app: &App, rate_limits: &RateLimits, mut drift_logger: DriftLogger) {
    tokio::join!(warn_if_on_hold(app), warn_about_unprotected_pools(app));
    loop {
        tokio::time::sleep(HOUSEKEEPING_INTERVAL).await;
        warn_if_on_hold(app).await;
        rate_limits.sweep();
        if let Err(error) = app.sweep().await {
            tracing::warn!(%error, "cannot sweep expired rows");
        }
        if let Err(error) = drift_logger.log_new_differences(app).await {
            tracing::warn!(%error, "cannot compare the config with the baseline");
        }
    }
}

/// Warns about each table in a shared database that does not keep tenants' rows apart.
async fn warn_about_unprotected_pools(app: &App) {
    for problem in app.services.provisioning.review_pools().await {
        tracing::warn!("{problem}");
    }
}

async fn warn_if_on_hold(app: &App) {
    if hold::is_active(&app.services.cx.db).await.unwrap_or(false) {
        tracing::warn!(
            "this installation was restored from a backup, and is held. {} To end that, {}",
            hold::EFFECT,
            hold::ADVICE
        );
    }
}
