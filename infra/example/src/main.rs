//! The example's two services: a backend for the browser, and the orders service behind it.

mod orders;
mod web;

use std::net::Ipv4Addr;

use clap::Parser;
use tenantry_sdk::{AuthLayer, ControlPlane, Databases, Verifier};
use uuid::Uuid;

#[derive(Parser)]
struct Args {
    port: u16,
    #[command(subcommand)]
    service: Service,
    #[arg(long, env = "TENANTRY_URL")]
    issuer: String,
    #[arg(long, env = "SERVICES_SECRET")]
    secret: String,
}

#[derive(clap::Subcommand)]
enum Service {
    Web,
    Orders {
        /// For an instance that one tenant has to itself
        only: Option<Uuid>,
    },
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    tracing_subscriber::fmt::init();
    let Args { port, service, issuer, secret } = Args::parse();
    let control = ControlPlane::new(&issuer, "services", &secret)?;
    let routes = match service {
        Service::Web => web::routes(control)?,
        Service::Orders { only } => orders::routes(Databases::new(control, "orders"), only),
    };
    let routes = routes.layer(AuthLayer(Verifier::new(&issuer, "shop")?));
    let listener = tokio::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
    Ok(axum::serve(listener, routes).await?)
}
