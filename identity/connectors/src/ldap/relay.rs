//! A connection to a directory that may be hostile.
//!
//! `ldap3` buffers a message of any size and parses it recursively, so one deeply nested answer
//! would overflow the stack and end the process. It therefore talks to a relay of ours, which holds
//! the real connection and passes on only messages within limits.

use std::io;
use std::sync::{Arc, OnceLock};

use foundation::egress::parse_certificates;
use ldap3::{Ldap, LdapConnAsync, LdapConnSettings, StdStream};
use rustls::pki_types::ServerName;
use rustls::{ClientConfig, RootCertStore};
use tokio::io::{AsyncRead, AsyncReadExt, AsyncWrite, AsyncWriteExt};
use tokio::net::{TcpStream, UnixStream};
use tokio::task::JoinSet;
use tokio_rustls::TlsConnector;
use url::Url;

use super::{ConnectorContext, ProviderError};

/// Of all answers on one connection.
const MAX_BYTES: usize = 1024 * 1024;
const MAX_DEPTH: usize = 16;
/// Message 1: the extended request of RFC 4511 section 4.14.1.
const START_TLS: &[u8] = b"\x30\x1d\x02\x01\x01\x77\x18\x80\x161.3.6.1.4.1.1466.20037";

/// The connection ends when this is dropped.
pub struct Wire {
    pub ldap: Ldap,
    _tasks: JoinSet<()>,
}

fn down(error: impl ToString) -> ProviderError {
    ProviderError::Unreachable(error.to_string())
}

pub async fn open(
    call: &ConnectorContext<'_>,
    url: &str,
    start_tls: bool,
) -> Result<Wire, ProviderError> {
    let url = Url::parse(url).map_err(ProviderError::failed)?;
    let is_ldaps = url.scheme() == "ldaps";
    let port = url.port().unwrap_or(if is_ldaps { 636 } else { 389 });
    let mut stream = call.fence.connect(&url, port, is_ldaps || start_tls).await?;
    let (ours, theirs) = UnixStream::pair().map_err(down)?;
    let mut tasks = JoinSet::new();
    if is_ldaps || start_tls {
        if !is_ldaps {
            ask_for_tls(&mut stream).await?;
        }
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']).to_owned();
        let name = ServerName::try_from(host).map_err(ProviderError::failed)?;
        let secured = connector(call.ca_pem)?.connect(name, stream).await;
        let secured = secured.map_err(|error| match error.kind() {
            io::ErrorKind::InvalidData => {
                ProviderError::failed(format!("TLS fails: {error}; see ca_pem"))
            }
            _ => down(error),
        })?;
        tasks.spawn(relay(secured, ours));
    } else {
        tasks.spawn(relay(stream, ours));
    }
    let theirs = StdStream::Unix(theirs.into_std().map_err(down)?);
    let settings = LdapConnSettings::new().set_std_stream(theirs);
    let (driver, ldap) =
        LdapConnAsync::with_settings(settings, "ldapi://relay").await.map_err(down)?;
    tasks.spawn(async { drop(driver.drive().await) });
    Ok(Wire { ldap, _tasks: tasks })
}

async fn ask_for_tls(stream: &mut TcpStream) -> Result<(), ProviderError> {
    stream.write_all(START_TLS).await.map_err(down)?;
    let answer = read_message(stream, MAX_BYTES).await.map_err(down)?;
    let result_code = || {
        let (_, _, after_id) = split(split(&answer)?.1)?;
        Some(split(split(after_id)?.1)?.1)
    };
    match result_code() {
        Some([0]) => Ok(()),
        _ => Err(ProviderError::failed("the directory refuses StartTLS")),
    }
}

fn connector(ca_pem: Option<&str>) -> Result<TlsConnector, ProviderError> {
    static SYSTEM: OnceLock<Arc<RootCertStore>> = OnceLock::new();
    let store = |all| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(all);
        Arc::new(roots)
    };
    let roots = match ca_pem {
        Some(pem) => store(parse_certificates(pem).map_err(ProviderError::failed)?),
        None => {
            SYSTEM.get_or_init(|| store(rustls_native_certs::load_native_certs().certs)).clone()
        }
    };
    let config =
        ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let config = config.with_safe_default_protocol_versions().map_err(ProviderError::failed)?;
    Ok(Arc::new(config.with_root_certificates(roots).with_no_client_auth()).into())
}

async fn relay(server: impl AsyncRead + AsyncWrite, mut client: UnixStream) {
    let ((mut answers, mut to_server), (mut requests, mut to_client)) =
        (tokio::io::split(server), client.split());
    let inward = async {
        let mut left = MAX_BYTES;
        loop {
            let message = read_message(&mut answers, left).await?;
            left = left.saturating_sub(message.len());
            to_client.write_all(&message).await?;
        }
    };
    let ended: io::Result<u64> = tokio::select! {
        ended = inward => ended,
        ended = tokio::io::copy(&mut requests, &mut to_server) => ended,
    };
    if let Err(error) = ended {
        tracing::debug!(%error, "an LDAP connection ended");
    }
}

async fn read_message(from: &mut (impl AsyncRead + Unpin), limit: usize) -> io::Result<Vec<u8>> {
    let mut message = vec![from.read_u8().await?, from.read_u8().await?];
    for _ in 0..message[1].saturating_sub(0x80).min(4) {
        message.push(from.read_u8().await?);
    }
    let header = header(&message).filter(|(_, length)| *length <= limit);
    let (start, length) = header.ok_or_else(|| io::Error::other("its answer is too large"))?;
    message.resize(start + length, 0);
    from.read_exact(&mut message[start..]).await?;
    is_shallow(&message, MAX_DEPTH).then_some(message).ok_or(io::Error::other("it is not LDAP"))
}

/// Where the content of the first BER element starts, and its length.
fn header(bytes: &[u8]) -> Option<(usize, usize)> {
    match usize::from(*bytes.get(1)?) {
        short @ ..=0x7f => Some((2, short)),
        long @ 0x81..=0x84 => {
            let digits = bytes.get(2..long - 0x7e)?;
            Some((2 + digits.len(), digits.iter().fold(0, |n, d| n << 8 | usize::from(*d))))
        }
        _ => None,
    }
}

/// The first element's tag and content, and what follows it.
fn split(bytes: &[u8]) -> Option<(u8, &[u8], &[u8])> {
    let (start, length) = header(bytes)?;
    let (content, rest) = bytes[start..].split_at_checked(length)?;
    Some((bytes[0], content, rest))
}

fn is_shallow(mut elements: &[u8], depth: usize) -> bool {
    while !elements.is_empty() {
        let Some((tag, content, rest)) = split(elements) else { return false };
        let is_constructed = tag & 0x20 != 0;
        if is_constructed && (depth == 0 || !is_shallow(content, depth - 1)) {
            return false;
        }
        elements = rest;
    }
    true
}

#[cfg(test)]
mod tests {
    use super::*;

    proptest::proptest! {
        #[test]
        fn only_whole_and_shallow_messages_pass(content: Vec<u8>, depth in 0..24_usize) {
            let wrap = |tag: u8, inner: &[u8]| {
                [&[tag, 0x82][..], &(inner.len() as u16).to_be_bytes(), inner].concat()
            };
            let message = (0..depth).fold(wrap(4, &content), |inner, _| wrap(0x30, &inner));
            assert_eq!(is_shallow(&message, MAX_DEPTH), depth <= MAX_DEPTH);
            assert!(!is_shallow(&message[..message.len() - 1], MAX_DEPTH));
            assert!(split(&content).is_none_or(|(_, a, b)| a.len() + b.len() + 2 <= content.len()));
        }
    }
}
