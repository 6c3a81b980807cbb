//! Connects to an LDAP server through a relay that limits what the server can send.
//!
//! `ldap3` buffers a message of any size and parses it recursively, so one deeply nested response
//! from a hostile server would overflow the stack and end the process. `ldap3` therefore talks to a
//! relay over a Unix socket pair. The relay holds the real connection, including its TLS, and
//! forwards only messages that are within the limits on size and depth.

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

use crate::{ConnectorContext, ProviderError};

/// The limit on the total size of all responses on one connection.
const MAX_BYTES: usize = 1024 * 1024;
const MAX_DEPTH: usize = 16;
/// The StartTLS request of RFC 4511 section 4.14.1, in BER, with the message id 1.
const START_TLS_REQUEST: &[u8] = b"\x30\x1d\x02\x01\x01\x77\x18\x80\x161.3.6.1.4.1.1466.20037";

/// An open connection to an LDAP server. Dropping it stops the relay and closes the connection.
pub struct Connection {
    pub ldap: Ldap,
    _tasks: JoinSet<()>,
}

fn unreachable_error(error: impl ToString) -> ProviderError {
    ProviderError::Unreachable(error.to_string())
}

/// Connects to the server. TLS is used if the URL is `ldaps://` or `start_tls` is set.
pub async fn open(
    cx: &ConnectorContext<'_>,
    url: &str,
    start_tls: bool,
) -> Result<Connection, ProviderError> {
    let url = Url::parse(url).map_err(ProviderError::failed)?;
    let is_ldaps = url.scheme() == "ldaps";
    let port = url.port().unwrap_or(if is_ldaps { 636 } else { 389 });
    let mut stream = cx.guarded_client.connect(&url, port, is_ldaps || start_tls).await?;
    let (relay_socket, library_socket) = UnixStream::pair().map_err(unreachable_error)?;
    let mut tasks = JoinSet::new();
    if is_ldaps || start_tls {
        if !is_ldaps {
            request_start_tls(&mut stream).await?;
        }
        let host = url.host_str().unwrap_or_default().trim_matches(['[', ']']).to_owned();
        let name = ServerName::try_from(host).map_err(ProviderError::failed)?;
        let tls_stream = tls_connector(cx.ca_pem)?.connect(name, stream).await;
        let tls_stream = tls_stream.map_err(|error| match error.kind() {
            io::ErrorKind::InvalidData => {
                ProviderError::failed(format!("TLS fails: {error}; see ca_pem"))
            }
            _ => unreachable_error(error),
        })?;
        tasks.spawn(relay(tls_stream, relay_socket));
    } else {
        tasks.spawn(relay(stream, relay_socket));
    }
    let library_socket = StdStream::Unix(library_socket.into_std().map_err(unreachable_error)?);
    let settings = LdapConnSettings::new().set_std_stream(library_socket);
    let (driver, ldap) =
        LdapConnAsync::with_settings(settings, "ldapi://relay").await.map_err(unreachable_error)?;
    tasks.spawn(async { drop(driver.drive().await) });
    Ok(Connection { ldap, _tasks: tasks })
}

async fn request_start_tls(stream: &mut TcpStream) -> Result<(), ProviderError> {
    stream.write_all(START_TLS_REQUEST).await.map_err(unreachable_error)?;
    let response = read_message(stream, MAX_BYTES).await.map_err(unreachable_error)?;
    match result_code(&response) {
        Some([0]) => Ok(()),
        _ => Err(ProviderError::failed("the directory refuses StartTLS")),
    }
}

/// Returns the bytes of a response's result code (RFC 4511 sections 4.1.1 and 4.1.9).
fn result_code(response: &[u8]) -> Option<&[u8]> {
    let (envelope, _) = split_element(response)?;
    let (_message_id, rest) = split_element(envelope.content)?;
    let (operation, _) = split_element(rest)?;
    let (code, _) = split_element(operation.content)?;
    Some(code.content)
}

fn tls_connector(ca_pem: Option<&str>) -> Result<TlsConnector, ProviderError> {
    static SYSTEM_ROOTS: OnceLock<Arc<RootCertStore>> = OnceLock::new();
    let root_store = |certificates| {
        let mut roots = RootCertStore::empty();
        roots.add_parsable_certificates(certificates);
        Arc::new(roots)
    };
    let roots = match ca_pem {
        Some(pem) => root_store(parse_certificates(pem).map_err(ProviderError::failed)?),
        None => SYSTEM_ROOTS
            .get_or_init(|| root_store(rustls_native_certs::load_native_certs().certs))
            .clone(),
    };
    let config =
        ClientConfig::builder_with_provider(rustls::crypto::aws_lc_rs::default_provider().into());
    let config = config.with_safe_default_protocol_versions().map_err(ProviderError::failed)?;
    Ok(Arc::new(config.with_root_certificates(roots).with_no_client_auth()).into())
}

/// Forwards requests as they are, and responses only after checking them, until either side stops.
async fn relay(server: impl AsyncRead + AsyncWrite, mut client: UnixStream) {
    let (mut from_server, mut to_server) = tokio::io::split(server);
    let (mut from_client, mut to_client) = client.split();
    let forward_responses = async {
        let mut bytes_left = MAX_BYTES;
        loop {
            let message = read_message(&mut from_server, bytes_left).await?;
            bytes_left = bytes_left.saturating_sub(message.len());
            to_client.write_all(&message).await?;
        }
    };
    let result: io::Result<u64> = tokio::select! {
        result = forward_responses => result,
        result = tokio::io::copy(&mut from_client, &mut to_server) => result,
    };
    if let Err(error) = result {
        tracing::debug!(%error, "an LDAP connection ended");
    }
}

/// Reads one whole message. Fails if its content is over `limit` bytes or is nested too deeply.
async fn read_message(stream: &mut (impl AsyncRead + Unpin), limit: usize) -> io::Result<Vec<u8>> {
    // The header is a tag, a length byte, and up to four more bytes for a long length.
    let mut message = vec![stream.read_u8().await?, stream.read_u8().await?];
    let extra_length_bytes = message[1].saturating_sub(0x80).min(4);
    for _ in 0..extra_length_bytes {
        message.push(stream.read_u8().await?);
    }
    let header = parse_header(&message).filter(|(_, length)| *length <= limit);
    let (start, length) = header.ok_or_else(|| io::Error::other("its answer is too large"))?;

    message.resize(start + length, 0);
    stream.read_exact(&mut message[start..]).await?;
    if !is_shallow(&message, MAX_DEPTH) {
        return Err(io::Error::other("it is not LDAP"));
    }
    Ok(message)
}

/// Returns the offset and the length of the first BER element's content.
fn parse_header(bytes: &[u8]) -> Option<(usize, usize)> {
    match usize::from(*bytes.get(1)?) {
        // In the short form, this byte is the length.
        length @ ..=0x7f => Some((2, length)),
        // In the long form, this byte says how many big-endian bytes hold the length.
        marker @ 0x81..=0x84 => {
            let start = 2 + (marker - 0x80);
            let length_bytes = bytes.get(2..start)?;
            let length = length_bytes.iter().fold(0, |sum, byte| sum << 8 | usize::from(*byte));
            Some((start, length))
        }
        _ => None,
    }
}

/// One BER element.
struct Element<'a> {
    /// Whether the content is a list of further elements.
    is_constructed: bool,
    content: &'a [u8],
}

/// Returns the first element, and the bytes that follow it.
fn split_element(bytes: &[u8]) -> Option<(Element<'_>, &[u8])> {
    let (start, length) = parse_header(bytes)?;
    let (content, rest) = bytes[start..].split_at_checked(length)?;
    let is_constructed = bytes[0] & 0x20 != 0;
    Some((Element { is_constructed, content }, rest))
}

/// Whether all elements are complete, and nested at most `depth` levels deep.
fn is_shallow(mut elements: &[u8], depth: usize) -> bool {
    while !elements.is_empty() {
        let Some((element, rest)) = split_element(elements) else { return false };
        if element.is_constructed && (depth == 0 || !is_shallow(element.content, depth - 1)) {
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
            if let Some((element, rest)) = split_element(&content) {
                assert!(element.content.len() + rest.len() + 2 <= content.len());
            }
        }
    }
}
