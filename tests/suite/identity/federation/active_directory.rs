//! What OpenLDAP will not do: Active Directory's answers, silence, and hostile messages.

use std::sync::{Arc, Mutex};

use tokio::io::{AsyncReadExt, AsyncWriteExt};

use super::*;

const GUID: &[u8] = b"\x00\x2a\x28\xff\x5c0123456789a";
const SUCCESS: &[u8] = b"\x0a\x01\x00\x04\x00\x04\x00";

/// A server that lets anyone bind, and answers each search with these operations.
#[derive(Clone, Default)]
struct Scripted {
    results: Arc<Mutex<Vec<Vec<u8>>>>,
    heard: Arc<Mutex<Vec<u8>>>,
}

fn element(tag: u8, content: &[u8]) -> Vec<u8> {
    [&[tag, 0x84][..], &(content.len() as u32).to_be_bytes(), content].concat()
}

fn entry(flags: &str) -> Vec<u8> {
    let attributes: [(&str, &[u8]); 4] = [
        ("objectGUID", GUID),
        ("sAMAccountName", b"jsmith"),
        ("userAccountControl", flags.as_bytes()),
        ("memberOf", br"CN=Sales\, North,OU=Groups,DC=corp"),
    ];
    let attributes = attributes.map(|(name, value)| {
        element(0x30, &[element(4, name.as_bytes()), element(0x31, &element(4, value))].concat())
    });
    element(
        0x64,
        &[element(4, br"CN=Smith\, J (IT),DC=corp"), element(0x30, &attributes.concat())].concat(),
    )
}

impl Scripted {
    async fn for_stage(stage: &Stage) -> Self {
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        stage.connect(ldap::connection(listener.local_addr().unwrap().port())).await;
        let server = Self::default();
        let own = server.clone();
        tokio::spawn(async move {
            loop {
                tokio::spawn(own.clone().talk(listener.accept().await.unwrap().0));
            }
        });
        server
    }

    async fn talk(self, mut stream: tokio::net::TcpStream) -> std::io::Result<()> {
        loop {
            let (_, first) = (stream.read_u8().await?, stream.read_u8().await?);
            let length = match first {
                0x81 => stream.read_u8().await?.into(),
                0x82 => stream.read_u16().await?,
                short => short.into(),
            };
            let mut request = vec![0; length.into()];
            stream.read_exact(&mut request).await?;
            self.heard.lock().unwrap().extend(&request);
            let answers = match request[3] {
                0x60 => vec![element(0x61, SUCCESS)],
                _ => self.results.lock().unwrap().clone(),
            };
            for answer in answers {
                stream.write_all(&element(0x30, &[&request[..3], &answer].concat())).await?;
            }
        }
    }

    fn finds(&self, found: Vec<u8>) {
        let referral = element(0x73, &element(4, b"ldap://elsewhere.test/DC=corp"));
        *self.results.lock().unwrap() = vec![referral, found, element(0x65, SUCCESS)];
    }
}

#[tokio::test]
async fn referrals_are_skipped_and_a_binary_guid_finds_the_user_again() {
    let stage = Stage::new("pooled").await;
    let directory = Scripted::for_stage(&stage).await;
    directory.finds(entry("512"));
    stage.try_password("jsmith", "").await.1.expect(422, "not correct");
    assert!(directory.heard.lock().unwrap().is_empty());
    let tokens = stage.sign_in_as("jsmith").await;
    assert_eq!(tokens.id()["groups"], json!(["Sales, North"]));
    assert_eq!(
        stage.last("user.federated_sign_in").await["subject"],
        "002a28ff5c3031323334353637383961"
    );

    let tokens = stage.app.refresh(&tokens).await;
    assert!(directory.heard.lock().unwrap().windows(GUID.len()).any(|part| part == GUID));
    let (_, mut browser) = stage.try_password("jsmith", "x").await;
    directory.finds(entry("514"));
    stage.server.advance_clock(TimeDelta::minutes(2));
    let again = stage.app.begin(&[]);
    let code = browser.open(&again.url).await.query_param("code").unwrap();
    let form = [
        ("grant_type", "authorization_code"),
        ("code", &code),
        ("code_verifier", &again.verifier),
        ("redirect_uri", "http://app.test/callback"),
    ];
    stage.app.post("/oauth/token", &form).await.expect_error(400, "invalid_grant");
    stage.app.try_refresh(&tokens).await.expect_error(400, "invalid_grant");
}

#[tokio::test]
async fn a_silent_or_hostile_directory_gives_503_and_harms_nobody_else() {
    let stage = Stage::new("pooled").await;
    let directory = Scripted::for_stage(&stage).await;
    stage.try_password("a", "a").await.1.expect(503, "corp is unavailable");
    assert_contains(
        text(&stage.last("connection.sign_in_failed").await["reason"]),
        "no answer in time",
    );

    let levels = (0..100_000_u32)
        .rev()
        .flat_map(|below| [[0x64, 0x84].as_slice(), &(below * 6).to_be_bytes()].concat());
    for hostile in [levels.collect(), element(0x64, &vec![0; 2 << 20]), element(0x65, b"")] {
        directory.finds(hostile);
        stage.try_password("a", "a").await.1.expect(503, "corp is unavailable");
    }
    stage.app.sign_in(&stage.acme.admin, &[]).await;
}
