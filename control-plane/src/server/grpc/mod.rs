//! The gRPC listener: token validation, and the standard health service.

use std::time::{Duration, Instant};

use foundation::metrics::METRICS;
use identity::{Identity, TokenCheck, VerifiedClaims};
use tokio::net::TcpListener;
use tokio_util::sync::CancellationToken;
use tonic::transport::Server;
use tonic::transport::server::TcpIncoming;
use tonic::{Request, Response, Status};
use tonic_health::ServingStatus;
use tonic_health::server::HealthReporter;

use self::proto::tokens_server::{SERVICE_NAME, Tokens, TokensServer};
use self::proto::{Claims, ValidateTokenRequest, ValidateTokenResponse};
use super::middleware::TOKEN_VALIDATION;

/// `tests/generated --write` generates this code from `proto/tenantry/v1/tokens.proto`.
mod proto {
    include!("tenantry.v1.rs");
}

const MAX_MESSAGE_BYTES: usize = 128 * 1024;
const HEALTH_CHECK_INTERVAL: Duration = Duration::from_millis(500);
/// In the gRPC health protocol, the empty name stands for the server as a whole.
const HEALTH_SERVICE_NAMES: [&str; 2] = ["", SERVICE_NAME];

pub async fn serve(
    identity: Identity,
    listener: TcpListener,
    stop: CancellationToken,
) -> anyhow::Result<()> {
    let (reporter, health_service) = tonic_health::server::health_reporter();
    let token_service = TokensServer::new(TokenService { identity: identity.clone() })
        .max_decoding_message_size(MAX_MESSAGE_BYTES);
    let connections = TcpIncoming::from(listener).with_nodelay(Some(true));
    let server = Server::builder()
        .add_service(health_service)
        .add_service(token_service)
        .serve_with_incoming_shutdown(connections, stop.cancelled());

    let ((), result) = tokio::join!(report_health(reporter, &identity, &stop), server);
    Ok(result?)
}

struct TokenService {
    identity: Identity,
}

#[tonic::async_trait]
impl Tokens for TokenService {
    async fn validate_token(
        &self,
        request: Request<ValidateTokenRequest>,
    ) -> Result<Response<ValidateTokenResponse>, Status> {
        let ValidateTokenRequest { token, audience } = request.into_inner();
        if audience.is_empty() {
            return Err(Status::invalid_argument("audience is required"));
        }

        let started = Instant::now();
        let result = self.identity.sessions.validate_token_for(&audience, &token).await;
        METRICS.sign_in_phases.observe([TOKEN_VALIDATION], started.elapsed());

        let validity = result.map_err(|error| Status::unavailable(error.detail))?;
        let response = match validity {
            TokenCheck::Valid(verified) => {
                let claims = Some(to_grpc_claims(&verified, &token));
                ValidateTokenResponse { valid: true, reason: String::new(), claims }
            }
            TokenCheck::Invalid(reason) => {
                ValidateTokenResponse { valid: false, reason: reason.to_owned(), claims: None }
            }
        };
        Ok(Response::new(response))
    }
}

fn to_grpc_claims(verified: &VerifiedClaims, token: &str) -> Claims {
    let verified = verified.clone();
    let json = identity::jwt_payload(token).and_then(|bytes| String::from_utf8(bytes).ok());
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
        json: json.unwrap_or_default(),
    }
}

/// Keeps the health service's status up to date until `stop` is cancelled.
async fn report_health(
    mut reporter: HealthReporter,
    identity: &Identity,
    stop: &CancellationToken,
) {
    let mut last_reported = None;
    while !stop.is_cancelled() {
        let status = if identity.sessions.can_check_tokens() {
            ServingStatus::Serving
        } else {
            ServingStatus::NotServing
        };
        if last_reported != Some(status) {
            last_reported = Some(status);
            for name in HEALTH_SERVICE_NAMES {
                reporter.set_service_status(name, status).await;
            }
        }
        stop.run_until_cancelled(tokio::time::sleep(HEALTH_CHECK_INTERVAL)).await;
    }

    // Clearing the status ends the clients' `Watch` streams, which would block the shutdown.
    for name in HEALTH_SERVICE_NAMES {
        reporter.clear_service_status(name).await;
    }
}
