//! Starts one of the example's two services: the web backend, or the orders service behind it.

mod orders;
mod web;

use std::net::Ipv4Addr;

use clap::Parser;
use tenantry_sdk::{AuthLayer, ControlPlane, Databases, Verifier};
use uuid::Uuid;

#[derive(Parser)]
struct Args {
    /// The loopback port to listen on
    port: u16,
    #[command(subcommand)]
    service: Service,
    /// Tenantry's public URL
    #[arg(long, env = "TENANTRY_URL")]
    issuer: String,
    /// The secret of the OAuth client `services`
    #[arg(long, env = "SERVICES_SECRET")]
    secret: String,
}

#[derive(clap::Subcommand)]
enum Service {
    /// Serve the pages and the public API
    Web,
    /// Store and list orders
    Orders {
        /// Serve only this tenant. Without it, the instance is shared by all tenants
        dedicated_to: Option<Uuid>,
    },
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    tracing_subscriber::fmt::init();
    let Args { port, service, issuer, secret } = Args::parse();
    let control = ControlPlane::new(&issuer, "services", &secret)?;
    let routes = match service {
        Service::Web => web::routes(control)?,
        Service::Orders { dedicated_to } => {
            orders::routes(Databases::new(control, "orders"), dedicated_to)
        }
    };
    // Every request must carry an access token for the audience `shop`.
    let routes = routes.layer(AuthLayer(Verifier::new(&issuer, "shop")?));
    let listener = tokio::net::TcpListener::bind((Ipv4Addr::LOCALHOST, port)).await?;
    Ok(axum::serve(listener, routes).await?)
}
