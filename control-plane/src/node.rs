//! A running node: its listener, workers and sweeper, and how they stop.

use std::net::SocketAddr;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use axum::Router;
use axum::serve::ListenerExt;
use foundation::http::RateLimits;
use foundation::outbox::{self, Lane};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;

use crate::app::App;
use crate::{grpc, routes};

const SWEEP_EVERY: Duration = Duration::from_secs(60);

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

impl Node {
    /// Runs until `stop`, then finishes the requests and jobs that have begun, if they are quick.
    pub async fn run(self, stop: CancellationToken) -> Result<()> {
        let Self { app, listener, only, dev_pages } = self;
        let (server, db) = (&app.config.server, &app.services.cx.db);
        let limits =
            Arc::new(RateLimits::new(&app.config.rate_limits, server.trusted_proxies.clone()));
        let router = match only {
            Some(Only::Worker) => routes::mount(&app, Router::new()),
            _ => routes::all(&app, &limits, dev_pages.unwrap_or_else(routes::to_login))?,
        };
        let lanes = if only == Some(Only::Api) { &[] } else { Lane::ALL };
        let working = outbox::run(db.clone(), app.handlers()?, lanes, stop.clone());

        let (identity, answers) = (&app.services.identity, only != Some(Only::Worker));
        let grpc = match server.grpc_listen.filter(|_| answers) {
            Some(address) => Some(listen(address).await?),
            None => None,
        };
        let grpc = async {
            if let Some(listener) = grpc
                && let Err(error) = grpc::serve(identity.clone(), listener, stop.clone()).await
            {
                tracing::error!(%error, "the gRPC listener has ended");
            }
        };
        let revocations = stop.run_until_cancelled(async {
            if answers {
                identity.follow_revocations().await;
            }
        });

        let address = listener.local_addr()?;
        let listener = listener.tap_io(|socket| {
            socket.set_nodelay(true).ok();
        });
        let serving =
            axum::serve(listener, router.into_make_service_with_connect_info::<SocketAddr>())
                .with_graceful_shutdown(stop.clone().cancelled_owned());
        tracing::info!(%address, public_url = server.public_url.as_str(), "listening");

        let everything = async {
            let sweeping = stop.run_until_cancelled(sweep(&app, &limits));
            let billing = stop.run_until_cancelled(async {
                if !lanes.is_empty() {
                    app.services.billing.keep_time().await;
                }
            });
            let (served, ..) =
                tokio::join!(serving.into_future(), working, sweeping, billing, revocations, grpc);
            db.close().await;
            served
        };
        let deadline = async {
            stop.cancelled().await;
            tokio::time::sleep(server.shutdown_timeout.to_std()).await;
        };
        tokio::select! {
            served = everything => served?,
            () = deadline => tracing::warn!("stopping with work under way; its jobs will run again"),
        }
        Ok(())
    }
}

async fn sweep(app: &App, limits: &RateLimits) {
    loop {
        tokio::time::sleep(SWEEP_EVERY).await;
        limits.sweep();
        if let Err(error) = app.sweep().await {
            tracing::warn!(%error, "cannot sweep expired rows");
        }
    }
}
