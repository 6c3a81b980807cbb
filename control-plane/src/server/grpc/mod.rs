//! Token validation over gRPC, and the standard health service.

use std::time::{Duration, Instant};

use foundation::metrics::METRICS;
use identity::{Identity, Verified};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status};
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use proto::tokens_server::{SERVICE_NAME, Tokens, TokensServer};
use proto::{Claims, ValidateTokenRequest, ValidateTokenResponse};

mod proto {
    tonic::include_proto!("tenantry.v1");
}

const MAX_MESSAGE_BYTES: usize = 128 * 1024;

struct Service(Identity);

#[tonic::async_trait]
impl Tokens for Service {
    async fn validate_token(
        &self,
        request: Request<ValidateTokenRequest>,
    ) -> Result<Response<ValidateTokenResponse>, Status> {
        let ValidateTokenRequest { token, audience } = request.into_inner();
        if audience.is_empty() {
            return Err(Status::invalid_argument("audience is required"));
        }
        let (started, verdict) = (Instant::now(), self.0.accept_for(&audience, &token).await);
        METRICS.sign_in_phases.observe([crate::traffic::TOKEN_VALIDATION], started.elapsed());
        Ok(Response::new(match verdict.map_err(|error| Status::unavailable(error.detail))? {
            Ok(verified) => {
                let claims = Some(claims(&verified, &token));
                ValidateTokenResponse { valid: true, reason: String::new(), claims }
            }
            Err(why) => {
                ValidateTokenResponse { valid: false, reason: why.to_owned(), claims: None }
            }
        }))
    }
}

fn claims(verified: &Verified, token: &str) -> Claims {
    let verified = verified.clone();
    Claims {
        subject: verified.sub,
        tenant_id: verified.tenant_id.map(|id| id.to_string()).unwrap_or_default(),
        tenant_slug: verified.tenant_slug.unwrap_or_default(),
        tenant_tier: verified.tenant_tier.unwrap_or_default(),
        username: verified.preferred_username.unwrap_or_default(),
        email: verified.email.unwrap_or_default(),
        roles: verified.roles,
        groups: verified.groups,
        scopes: verified.scope.split_whitespace().map(str::to_owned).collect(),
        client_id: verified.client_id,
        expires_at: verified.exp,
        json: identity::payload(token)
            .and_then(|json| String::from_utf8(json).ok())
            .unwrap_or_default(),
    }
}

pub async fn serve(
    identity: Identity,
    listener: TcpListener,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    let (reporter, health) = tonic_health::server::health_reporter();
    let tokens =
        TokensServer::new(Service(identity.clone())).max_decoding_message_size(MAX_MESSAGE_BYTES);
    let incoming = TcpIncoming::from(listener).with_nodelay(Some(true));
    let serving = Server::builder().add_service(health).add_service(tokens);
    let serving = serving.serve_with_incoming_shutdown(incoming, stop.cancelled());
    Ok(tokio::join!(report(reporter, &identity, &stop), serving).1?)
}

async fn report(mut reporter: HealthReporter, identity: &Identity, stop: &CancellationToken) {
    let (names, mut told) = (["", SERVICE_NAME], None);
    while !stop.is_cancelled() {
        let status = if identity.can_check_tokens() {
            ServingStatus::Serving
        } else {
            ServingStatus::NotServing
        };
        if told.replace(status) != Some(status) {
            for name in names {
                reporter.set_service_status(name, status).await;
            }
        }
        stop.run_until_cancelled(tokio::time::sleep(Duration::from_millis(500))).await;
    }
    // This ends the streams of those who watch, which would hold the shutdown up.
    for name in names {
        reporter.clear_service_status(name).await;
    }
}
