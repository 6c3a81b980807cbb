//! The one way to an address that a tenant has given: HTTP, or a bare stream for LDAP.

use std::sync::Arc;
use std::time::Duration;

use axum::http::{self, HeaderMap, Method, header};
use reqwest::Certificate;
use rustls::pki_types::CertificateDer;
use rustls::pki_types::pem::PemObject;
use tokio::net::TcpStream;
use tokio::time::timeout;
use url::Url;

use super::Exit;
use super::guard::{Guard, Reach, Refused};
use crate::config::IpRange;

const MAX_URL_CHARS: usize = 2000;
const MAX_REDIRECTS: usize = 5;
const MAX_ANSWER_BYTES: usize = 1024 * 1024;
const ANSWER_WITHIN: Duration = Duration::from_secs(10);
const CONNECT_WITHIN: Duration = Duration::from_secs(3);

pub type Answer = http::Response<Vec<u8>>;

#[derive(Debug, thiserror::Error)]
pub enum Unreached {
    /// By a rule of ours, so trying again will not help.
    #[error("{0}")]
    Refused(String),
    #[error("{0}")]
    Down(String),
}

impl Unreached {
    fn late() -> Self {
        Self::Down("no answer in time".to_owned())
    }
}

impl From<Refused> for Unreached {
    fn from(Refused(why): Refused) -> Self {
        Self::Refused(format!("the host {why}"))
    }
}

impl From<anyhow::Error> for Unreached {
    fn from(error: anyhow::Error) -> Self {
        match error.root_cause().downcast_ref() {
            Some(Refused(why)) => Refused(why).into(),
            None => Self::Down(error.root_cause().to_string()),
        }
    }
}

impl From<reqwest::Error> for Unreached {
    fn from(error: reqwest::Error) -> Self {
        if error.is_timeout() {
            Self::late()
        } else {
            anyhow::Error::from(error.without_url()).into()
        }
    }
}

#[derive(Clone)]
pub struct Fence {
    tls: Exit,
    plain: Exit,
}

impl Fence {
    pub(super) fn new(allowed: &Arc<[IpRange]>) -> Self {
        let exit = |reach| Exit::new(allowed.clone(), reach, None);
        Self { tls: exit(Reach::Public), plain: exit(Reach::Nothing) }
    }

    /// The same, trusting these CA certificates in place of the system's.
    pub fn trusting(&self, pem: Option<&str>) -> Result<Self, String> {
        let Some(pem) = pem else { return Ok(self.clone()) };
        let roots = certificates(pem)?.iter().flat_map(|der| Certificate::from_der(der)).collect();
        let tls = Exit::new(self.tls.guard.allowed.clone(), Reach::Public, Some(roots));
        Ok(Self { tls, plain: self.plain.clone() })
    }

    fn guard(&self, is_tls: bool) -> &Guard {
        if is_tls { &self.tls.guard } else { &self.plain.guard }
    }

    /// Checks a URL that is being saved. A name that does not resolve yet passes.
    ///
    /// `schemes` are the plain one and the one with TLS; `upgrades` says that the plain one gets
    /// it.
    pub async fn check(&self, url: &str, schemes: [&str; 2], upgrades: bool) -> Result<(), String> {
        let [plain, tls] = schemes;
        let url = Url::parse(&crate::text::line(url, MAX_URL_CHARS)?).ok();
        let url = url.filter(|url| schemes.contains(&url.scheme()));
        let url = url.ok_or_else(|| format!("must start with {tls}:// or {plain}://"))?;
        if !url.username().is_empty() || url.password().is_some() {
            return Err("must not hold a user name or password".to_owned());
        }
        let guard = self.guard(upgrades || url.scheme() == tls);
        guard.check_host(&url).map_err(|refused| refused.to_string())?;
        match timeout(CONNECT_WITHIN, guard.look_up(url.host_str().unwrap_or_default(), 0)).await {
            Ok(Err(error)) if error.is::<Refused>() => Err(error.to_string()),
            _ => Ok(()),
        }
    }

    /// `is_tls` is the caller's promise to start TLS on the stream.
    pub async fn connect(
        &self,
        url: &Url,
        port: u16,
        is_tls: bool,
    ) -> Result<TcpStream, Unreached> {
        let guard = self.guard(is_tls);
        guard.check_host(url)?;
        let connecting = async {
            let addresses = guard.look_up(url.host_str().unwrap_or_default(), port).await?;
            let stream = TcpStream::connect(&*addresses).await?;
            stream.set_nodelay(true)?;
            anyhow::Ok(stream)
        };
        Ok(timeout(CONNECT_WITHIN, connecting).await.map_err(|_| Unreached::late())??)
    }

    /// Follows the redirects of a GET, checking each. Headers stay with the first origin.
    pub async fn send(&self, request: http::Request<Vec<u8>>) -> Result<Answer, Unreached> {
        let refused = |why: &str| Unreached::Refused(why.to_owned());
        let (http::request::Parts { method, uri, mut headers, .. }, body) = request.into_parts();
        let mut url = Url::parse(&uri.to_string()).map_err(|_| refused("the URL is malformed"))?;
        let following = async {
            for _ in 0..=MAX_REDIRECTS {
                let answer = self.once(&method, &url, &headers, &body).await?;
                let location = answer.headers().get(header::LOCATION);
                let location = location.and_then(|location| location.to_str().ok());
                let Some(location) = location.filter(|_| answer.status().is_redirection()) else {
                    return Ok(answer);
                };
                let next = url.join(location).ok().filter(|_| method == Method::GET);
                let next = next.ok_or_else(|| refused("it answers with a redirect elsewhere"))?;
                if next.origin() != url.origin() {
                    headers.clear();
                }
                url = next;
            }
            Err(refused("it redirects more than 5 times"))
        };
        timeout(ANSWER_WITHIN, following).await.map_err(|_| Unreached::late())?
    }

    async fn once(
        &self,
        method: &Method,
        url: &Url,
        headers: &HeaderMap,
        body: &[u8],
    ) -> Result<Answer, Unreached> {
        let exit = match url.scheme() {
            "https" => &self.tls,
            "http" => &self.plain,
            _ => return Err(Refused("must be reached by HTTP").into()),
        };
        exit.guard.check_host(url)?;
        let request = exit.client().map_err(Unreached::Down)?.request(method.clone(), url.clone());
        let response = request.headers(headers.clone()).body(body.to_vec()).send().await?;
        let mut answer = Answer::default();
        (*answer.status_mut(), *answer.headers_mut()) =
            (response.status(), response.headers().clone());
        *answer.body_mut() =
            super::read(response, MAX_ANSWER_BYTES).await.map_err(Unreached::Down)?;
        if answer.body().len() > MAX_ANSWER_BYTES {
            return Err(Unreached::Refused("its answer is larger than 1 MiB".to_owned()));
        }
        Ok(answer)
    }
}

/// The certificates of a PEM text, of which there is at least one.
pub fn certificates(pem: &str) -> Result<Vec<CertificateDer<'static>>, String> {
    let pem = pem.trim_start_matches('\u{feff}');
    let found: Result<Vec<_>, _> = CertificateDer::pem_slice_iter(pem.as_bytes()).collect();
    let is_root =
        |der: &CertificateDer<'_>| rustls::RootCertStore::empty().add(der.clone()).is_ok();
    (found.ok().filter(|found| !found.is_empty() && found.iter().all(is_root))).ok_or_else(|| {
        "must be certificates in PEM, each from -----BEGIN CERTIFICATE-----".to_owned()
    })
}
