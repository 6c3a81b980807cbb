//! A running node: its listeners, workers and sweeper, and how they stop.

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
use futures_util::future::OptionFuture;
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::app::App;
use crate::traffic::Front;
use crate::{drift, grpc, routes, scrape};

const SWEEP_EVERY: Duration = Duration::from_secs(60);
/// A database that is gone never acknowledges it.
const CLOSE_WITHIN: Duration = Duration::from_secs(5);

/// The part of the work that a node is limited to.
#[derive(Clone, Copy, PartialEq, clap::ValueEnum)]
pub enum Only {
    /// Answer requests, and leave jobs to other nodes
    Api,
    /// Run jobs, and answer only the probes
    Worker,
}

pub struct Node {
    pub app: App,
    pub listener: TcpListener,
    pub only: Option<Only>,
    /// The pages of `tenantry dev`.
    pub dev_pages: Option<Router>,
}

pub async fn listen(address: SocketAddr) -> Result<TcpListener> {
    TcpListener::bind(address).await.with_context(|| format!("cannot listen on {address}"))
}

async fn listen_if(address: Option<SocketAddr>) -> Result<Option<TcpListener>> {
    match address {
        Some(address) => listen(address).await.map(Some),
        None => Ok(None),
    }
}

impl Node {
    /// Runs until `stop`, then finishes the requests and jobs that have begun, if they are quick.
    /// Fails at once if a newer release migrates the database.
    pub async fn run(self, stop: CancellationToken) -> Result<()> {
        let Self { app, listener, only, dev_pages } = self;
        let (server, db, identity) =
            (&app.config.server, &app.services.cx.db, &app.services.identity);
        let (answers, works) = (only != Some(Only::Worker), only != Some(Only::Api));
        let limits =
            Arc::new(RateLimits::new(&app.config.rate_limits, server.trusted_proxies.clone()));
        let router = match answers {
            true => routes::all(&app, &limits, dev_pages.unwrap_or_else(routes::to_login))?,
            false => Router::new(),
        };
        let gateway = answers.then(|| routes::gateway(&app));
        let front = routes::mount(&app, router, gateway, stop.clone());
        let (handlers, close) = (app.handlers()?, CancellationToken::new());
        let grpc = listen_if(server.grpc_listen.filter(|_| answers)).await?;
        let metrics = listen_if(server.metrics_listen).await?;
        let mut differences = Vec::new();
        drift::warn(&app, &mut differences).await?;
        let address = listener.local_addr()?;
        tracing::info!(%address, public_url = server.public_url.as_str(), "listening");

        let foreground = async {
            let grpc = async {
                match grpc {
                    Some(listener) => grpc::serve(identity.clone(), listener, close.clone()).await,
                    None => Ok(()),
                }
            };
            let (http, metrics, grpc, ()) = tokio::join!(
                serve(Some(listener), front, &close),
                serve(metrics, scrape::routes(&app), &close),
                grpc,
                outbox::run(
                    db.clone(),
                    handlers,
                    if works { Lane::ALL } else { &[] },
                    stop.clone()
                ),
            );
            http.and(metrics).and(grpc)
        };
        let audit = app.audit();
        let background = async {
            let timers =
                async { tokio::join!(app.services.billing.keep_time(), audit.keep_exporting()) };
            tokio::join!(
                db.watch(),
                tend(&app, &limits, differences),
                OptionFuture::from(answers.then(|| identity.follow_revocations())),
                OptionFuture::from(works.then_some(timers)),
            )
        };
        let deadline = async {
            stop.cancelled().await;
            tokio::time::sleep(server.shutdown_delay.map(Span::to_std).unwrap_or_default()).await;
            close.cancel();
            tokio::time::sleep(server.shutdown_timeout.to_std()).await;
        };
        tokio::select! {
            served = foreground => served?,
            _ = background => {}
            // Work under way is not waited for, since it can commit nothing any more.
            too_new = schema::wait_until_too_new(db) => {
                tracing::error!(cause = %too_new, "stopping, because the schema is too new");
                stop.cancel();
                close.cancel();
                return Err(too_new.into());
            }
            () = deadline => {
                tracing::warn!("stopping with work under way; its jobs will run again");
                return Ok(());
            }
        }
        tokio::time::timeout(CLOSE_WITHIN, db.close()).await.ok();
        Ok(())
    }
}

async fn serve(
    listener: Option<TcpListener>,
    front: impl Front,
    close: &CancellationToken,
) -> Result<()> {
    let Some(listener) = listener else { return Ok(()) };
    let listener = listener.tap_io(|socket| {
        socket.set_nodelay(true).ok();
    });
    let serving = axum::serve(listener, front.into_make_service_with_connect_info::<SocketAddr>());
    Ok(serving.with_graceful_shutdown(close.clone().cancelled_owned()).await?)
}

/// Sweeps, and compares the config with the baseline, for ever.
async fn tend(app: &App, limits: &RateLimits, mut differences: Vec<String>) {
    let review = async {
        for problem in app.services.provisioning.review_pools().await {
            tracing::warn!("{problem}");
        }
    };
    tokio::join!(warn_if_held(app), review);
    loop {
        tokio::time::sleep(SWEEP_EVERY).await;
        warn_if_held(app).await;
        limits.sweep();
        if let Err(error) = app.sweep().await {
            tracing::warn!(%error, "cannot sweep expired rows");
        }
        if let Err(error) = drift::warn(app, &mut differences).await {
            tracing::warn!(%error, "cannot compare the config with the baseline");
        }
    }
}

async fn warn_if_held(app: &App) {
    if hold::is_active(&app.services.cx.db).await.unwrap_or(false) {
        tracing::warn!(
            "this installation was restored from a backup, and is held. {} To end that, {}",
            hold::EFFECT,
            hold::ADVICE
        );
    }
}
