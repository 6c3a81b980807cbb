//! Tests with a fake LDAP server, for what OpenLDAP cannot imitate: Active Directory's responses,
//! timeouts and malformed messages.

use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;

const GUID: &[u8] = b"\x00\x2a\x28\xff\x5c0123456789a";
/// An LDAPResult with the code `success` (RFC 4511 section 4.1.9).
const SUCCESS: &[u8] = b"\x0a\x01\x00\x04\x00\x04\x00";

/// An LDAP server that accepts every bind, and answers every search with `results`.
#[derive(Clone, Default)]
struct FakeDirectory {
    results: Arc<Mutex<Vec<Vec<u8>>>>,
    /// The bytes of all requests so far.
    received: Arc<Mutex<Vec<u8>>>,
}

/// Encodes one BER element, with a four-byte length.
fn ber(tag: u8, content: &[u8]) -> Vec<u8> {
    [&[tag, 0x84][..], &(content.len() as u32).to_be_bytes(), content].concat()
}

/// A SearchResultEntry for the user `jsmith`. `account_control` is 512 for an enabled user and 514
/// for a disabled one.
fn entry(account_control: &str) -> Vec<u8> {
    let attributes: [(&str, &[u8]); 4] = [
        ("objectGUID", GUID),
        ("sAMAccountName", b"jsmith"),
        ("userAccountControl", account_control.as_bytes()),
        ("memberOf", br"CN=Sales\, North,OU=Groups,DC=corp"),
    ];
    let attributes = attributes.map(|(name, value)| {
        ber(0x30, &[ber(4, name.as_bytes()), ber(0x31, &ber(4, value))].concat())
    });
    ber(0x64, &[ber(4, br"CN=Smith\, J (IT),DC=corp"), ber(0x30, &attributes.concat())].concat())
}

impl FakeDirectory {
    async fn start_for(sso: &SsoSetup) -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        sso.create_connection(ldap::connection(listener.local_addr().unwrap().port())).await;
        let server = Self::default();
        let shared = server.clone();
        tokio::spawn(async move {
            loop {
                tokio::spawn(shared.clone().serve_connection(listener.accept().await.unwrap().0));
            }
        });
        server
    }

    async fn serve_connection(self, mut stream: tokio::net::TcpStream) -> std::io::Result<()> {
        loop {
            let _tag = stream.read_u8().await?;
            let first = stream.read_u8().await?;
            let length = match first {
                0x81 => stream.read_u8().await?.into(),
                0x82 => stream.read_u16().await?,
                short => short.into(),
            };
            let mut request = vec![0; length.into()];
            stream.read_exact(&mut request).await?;
            self.received.lock().unwrap().extend(&request);

            // The first three bytes are the message id. 0x60 is a BindRequest, and 0x61 its
            // response.
            let responses = match request[3] {
                0x60 => vec![ber(0x61, SUCCESS)],
                _ => self.results.lock().unwrap().clone(),
            };
            for response in responses {
                stream.write_all(&ber(0x30, &[&request[..3], &response].concat())).await?;
            }
        }
    }

    /// Searches return a referral, then `found`, and then SearchResultDone.
    fn set_search_result(&self, found: Vec<u8>) {
        let referral = ber(0x73, &ber(4, b"ldap://elsewhere.test/DC=corp"));
        *self.results.lock().unwrap() = vec![referral, found, ber(0x65, SUCCESS)];
    }
}

#[tokio::test]
async fn referrals_are_skipped_and_a_binary_guid_finds_the_user_again() {
    let sso = SsoSetup::new("pooled").await;
    let directory = FakeDirectory::start_for(&sso).await;
    directory.set_search_result(entry("512"));
    sso.submit_password("jsmith", "").await.expect(422, "not correct");
    assert!(directory.received.lock().unwrap().is_empty());

    let tokens = sso.sign_in_as("jsmith").await;
    assert_eq!(tokens.id()["groups"], json!(["Sales, North"]));
    assert_eq!(
        sso.last_event("user.federated_sign_in").await["subject"],
        "002a28ff5c3031323334353637383961"
    );

    let tokens = sso.app.refresh(&tokens).await;
    assert!(directory.received.lock().unwrap().windows(GUID.len()).any(|part| part == GUID));
    let (_, mut browser) = sso.try_password("jsmith", "x").await;

    // Once the user is disabled, neither the existing session nor the refresh token yields tokens.
    directory.set_search_result(entry("514"));
    sso.server.advance_clock(TimeDelta::minutes(2));
    let again = sso.app.begin(&[]);
    let code = browser.open(&again.url).await.query_param("code").unwrap();
    let form = [
        ("grant_type", "authorization_code"),
        ("code", &code),
        ("code_verifier", &again.verifier),
        ("redirect_uri", "http://app.test/callback"),
    ];
    sso.app.post("/oauth/token", &form).await.expect_error(400, "invalid_grant");
    sso.app.try_refresh(&tokens).await.expect_error(400, "invalid_grant");
}

#[tokio::test]
async fn a_silent_or_malformed_directory_causes_a_503_and_other_sign_ins_still_work() {
    let sso = SsoSetup::new("pooled").await;
    let directory = FakeDirectory::start_for(&sso).await;
    sso.submit_password("a", "a").await.expect(503, "corp is unavailable");
    assert_contains(
        text(&sso.last_event("connection.sign_in_failed").await["reason"]),
        "no answer in time",
    );

    // The malformed results are: nested 100,000 levels deep, 2 MiB large, and empty.
    let levels = (0..100_000_u32)
        .rev()
        .flat_map(|below| [[0x64, 0x84].as_slice(), &(below * 6).to_be_bytes()].concat());
    for malformed in [levels.collect(), ber(0x64, &vec![0; 2 << 20]), ber(0x65, b"")] {
        directory.set_search_result(malformed);
        sso.submit_password("a", "a").await.expect(503, "corp is unavailable");
    }
    sso.app.sign_in(&sso.acme.admin, &[]).await;
}
