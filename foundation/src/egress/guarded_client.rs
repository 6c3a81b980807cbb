//! The client for URLs that tenants have chosen: HTTP requests, and TCP connections for LDAP.

use std::sync::Arc;
use std::time::Duration;

use axum::http::{self, HeaderMap, Method, header};
use futures_util::future::BoxFuture;
use reqwest::Certificate;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::net::TcpStream;
use tokio::time::timeout;
use url::Url;

use super::guard::{Guard, Policy};
use super::{LazyClient, read_body};
use crate::config::IpRange;
use crate::validation::{ConnectionProblem, UrlProblem};
use crate::{FieldProblem, text};

const MAX_URL_CHARS: usize = 2000;
const MAX_REDIRECTS: usize = 5;
const MAX_RESPONSE_BYTES: usize = 1024 * 1024;
/// Covers a whole request, with all of its redirects.
const REQUEST_TIMEOUT: Duration = Duration::from_secs(10);
const CONNECT_TIMEOUT: Duration = Duration::from_secs(3);

/// A response whose body has been read completely.
pub type GuardedResponse = http::Response<Vec<u8>>;

/// Why a request got no usable response.
#[derive(Debug, thiserror::Error)]
pub enum RequestError {
    /// One of our rules forbids the request or its response, so a retry will not help.
    #[error("{0}")]
    Refused(String),
    /// The server could not be reached, or did not respond in time.
    #[error("{0}")]
    Down(String),
}

impl RequestError {
    fn refused(reason: &str) -> Self {
        Self::Refused(reason.to_owned())
    }

    fn timed_out() -> Self {
        Self::Down("no answer in time".to_owned())
    }
}

impl From<UrlProblem> for RequestError {
    fn from(problem: UrlProblem) -> Self {
        Self::Refused(format!("the host {problem}"))
    }
}

impl From<anyhow::Error> for RequestError {
    fn from(error: anyhow::Error) -> Self {
        let root_cause = error.root_cause();
        match root_cause.downcast_ref::<UrlProblem>() {
            Some(problem) => Self::from(problem.clone()),
            None => Self::Down(root_cause.to_string()),
        }
    }
}

impl From<reqwest::Error> for RequestError {
    fn from(error: reqwest::Error) -> Self {
        if error.is_timeout() {
            Self::timed_out()
        } else {
            Self::from(anyhow::Error::from(error.without_url()))
        }
    }
}

/// Reaches only public addresses over TLS, and the ranges in `network.allow_private`. It also
/// limits how long a request may take and how large its response may be.
#[derive(Clone)]
pub struct GuardedClient {
    tls: LazyClient,
    plaintext: LazyClient,
}

impl GuardedClient {
    pub(super) fn new(allowed: &Arc<[IpRange]>) -> Self {
        let client = |policy| LazyClient::new(Guard { allowed: allowed.clone(), policy });
        Self { tls: client(Policy::PublicOnly), plaintext: client(Policy::AllowListOnly) }
    }

    /// A client that trusts the CA certificates in `pem` instead of the system's. Without `pem`, it
    /// is the same as this one.
    pub fn with_ca_certificates(&self, pem: Option<&str>) -> Result<Self, String> {
        let Some(pem) = pem else { return Ok(self.clone()) };
        let certificates =
            parse_certificates(pem)?.iter().flat_map(|der| Certificate::from_der(der)).collect();
        Ok(Self {
            tls: LazyClient::with_ca_certificates(self.tls.guard.clone(), certificates),
            plaintext: self.plaintext.clone(),
        })
    }

    fn guard(&self, uses_tls: bool) -> &Guard {
        if uses_tls { &self.tls.guard } else { &self.plaintext.guard }
    }

    /// Validates a URL that a tenant is saving, so that they see a mistake immediately. A host name
    /// that does not resolve yet is accepted. Every request checks the address again.
    ///
    /// `schemes` are the protocol's plaintext scheme and its TLS scheme, such as `ldap` and
    /// `ldaps`. `start_tls` says that a plaintext connection will be upgraded with StartTLS.
    pub async fn check(
        &self,
        url: &str,
        schemes: [&str; 2],
        start_tls: bool,
    ) -> Result<(), FieldProblem> {
        let [plaintext_scheme, tls_scheme] = schemes;
        let url = Url::parse(&text::validate_line(url, MAX_URL_CHARS)?)
            .ok()
            .filter(|url| schemes.contains(&url.scheme()))
            .ok_or_else(|| UrlProblem::WrongScheme {
                tls: tls_scheme.to_owned(),
                plain: plaintext_scheme.to_owned(),
            })?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err(UrlProblem::HasCredentials.into());
        }

        let guard = self.guard(start_tls || url.scheme() == tls_scheme);
        guard.check_host(&url)?;
        let resolving = guard.resolve_checked(url.host_str().unwrap_or_default(), 0);
        if let Ok(Err(error)) = timeout(CONNECT_TIMEOUT, resolving).await
            && let Ok(problem) = error.downcast::<UrlProblem>()
        {
            return Err(problem.into());
        }
        Ok(())
    }

    /// Opens a TCP connection. A caller that passes `uses_tls` must start TLS on the stream before
    /// it sends anything secret.
    pub async fn connect(
        &self,
        url: &Url,
        port: u16,
        uses_tls: bool,
    ) -> Result<TcpStream, RequestError> {
        let guard = self.guard(uses_tls);
        guard.check_host(url)?;
        let connecting = async {
            let addresses = guard.resolve_checked(url.host_str().unwrap_or_default(), port).await?;
            let stream = TcpStream::connect(addresses.as_slice()).await?;
            stream.set_nodelay(true)?;
            anyhow::Ok(stream)
        };
        match timeout(CONNECT_TIMEOUT, connecting).await {
            Ok(connected) => Ok(connected?),
            Err(_) => Err(RequestError::timed_out()),
        }
    }

    /// Sends a request. Redirects are followed only for a GET, and each new URL is checked.
    pub fn send(
        &self,
        request: http::Request<Vec<u8>>,
    ) -> BoxFuture<'_, Result<GuardedResponse, RequestError>> {
        // The box shortens the build; see `crate::opaque`.
        Box::pin(async move {
            match timeout(REQUEST_TIMEOUT, self.send_following_redirects(request)).await {
                Ok(result) => result,
                Err(_) => Err(RequestError::timed_out()),
            }
        })
    }

    async fn send_following_redirects(
        &self,
        request: http::Request<Vec<u8>>,
    ) -> Result<GuardedResponse, RequestError> {
        let (parts, body) = request.into_parts();
        let http::request::Parts { method, uri, mut headers, .. } = parts;
        let mut url = Url::parse(&uri.to_string())
            .map_err(|_| RequestError::refused("the URL is malformed"))?;

        for _ in 0..=MAX_REDIRECTS {
            let response = self.send_once(&method, &url, &headers, &body).await?;
            let Some(location) = redirect_location(&response) else { return Ok(response) };
            let next_url = match url.join(location) {
                Ok(next_url) if method == Method::GET => next_url,
                _ => return Err(RequestError::refused("it answers with a redirect elsewhere")),
            };
            // The headers may contain credentials, which are meant only for the first origin.
            if next_url.origin() != url.origin() {
                headers.clear();
            }
            url = next_url;
        }
        Err(RequestError::refused("it redirects more than 5 times"))
    }

    async fn send_once(
        &self,
        method: &Method,
        url: &Url,
        headers: &HeaderMap,
        body: &[u8],
    ) -> Result<GuardedResponse, RequestError> {
        let lazy_client = match url.scheme() {
            "https" => &self.tls,
            "http" => &self.plaintext,
            _ => return Err(RequestError::refused("the host must be reached by HTTP")),
        };
        lazy_client.guard.check_host(url)?;
        let client = lazy_client.get().map_err(RequestError::Down)?;
        let response = client
            .request(method.clone(), url.clone())
            .headers(headers.clone())
            .body(body.to_vec())
            .send()
            .await?;

        let status = response.status();
        let response_headers = response.headers().clone();
        let response_body =
            read_body(response, MAX_RESPONSE_BYTES).await.map_err(RequestError::Down)?;
        if response_body.len() > MAX_RESPONSE_BYTES {
            return Err(RequestError::refused("its answer is larger than 1 MiB"));
        }

        let mut response = GuardedResponse::new(response_body);
        *response.status_mut() = status;
        *response.headers_mut() = response_headers;
        Ok(response)
    }
}

fn redirect_location(response: &GuardedResponse) -> Option<&str> {
    if !response.status().is_redirection() {
        return None;
    }
    response.headers().get(header::LOCATION)?.to_str().ok()
}

/// Parses one or more certificates in PEM format, each of which must be usable as a trust anchor.
pub fn parse_certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>, FieldProblem> {
    let invalid = || FieldProblem::from(ConnectionProblem::NotCertificates);
    // Editors on Windows may put a byte-order mark at the start of a file.
    let pem = pem.trim_start_matches('\u{feff}');

    let mut certificates = Vec::new();
    for parsed in CertificateDer::pem_slice_iter(pem.as_bytes()) {
        let certificate = parsed.map_err(|_| invalid())?;
        rustls::RootCertStore::empty().add(certificate.clone()).map_err(|_| invalid())?;
        certificates.push(certificate);
    }
    if certificates.is_empty() {
        return Err(invalid());
    }
    Ok(certificates)
}
