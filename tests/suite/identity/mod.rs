//! Tests of accounts, sign-in, the OIDC provider, federation and forward-auth.

mod clients;
mod device;
mod direct;
mod domains;
pub mod federation;
mod gateway;
mod invitations;
mod keys;
mod logout;
mod mfa;
mod oidc;
mod op_plans;
mod passkeys;
mod passwords;
mod peers;
mod people;
mod policy;
mod sign_in;
mod users;

use reqwest::Method;

use crate::harness::relying_party::{Tokens, jwt_claims, jwt_header};
use crate::harness::*;

const NEW_PASSWORD: &str = "Another 4 unrelated words!";

const CONFIG: &str = include_str!("config.toml");

/// Starts a server with `config.toml` added to the default config.
async fn start() -> TestServer {
    TestServer::start_on(site().await).await
}

/// The site trusts loopback as a proxy, so that tests can choose their IP with `X-Forwarded-For`.
async fn site() -> Site {
    Site::new().await.with_config(CONFIG).set("server.trusted_proxies", "['127.0.0.1']")
}

async fn set_policy(server: &TestServer, tenant: &Tenant, policy: Value) -> ApiResponse {
    server.call(Method::PUT, &tenant.route("/auth-policy"), policy).await
}

/// Opens `route` in a new browser, and submits the sign-in form.
async fn signed_in(server: &TestServer, route: &str, email: &str) -> Browser {
    let mut browser = Browser::new();
    browser.open(&format!("{}{route}", server.url)).await.sign_in(email).await;
    browser
}

async fn introspect(client: &RelyingParty, token: &str) -> Value {
    client.post("/oauth/introspect", &[("token", token)]).await.expect(200)
}

/// A TOTP authenticator app. It implements RFC 6238 itself, independently of the product's code.
pub struct Authenticator {
    /// The shared secret, in base32.
    pub key: String,
    pub recovery_codes: Vec<String>,
}

impl Authenticator {
    /// Completes the enrolment page that the browser is on.
    pub async fn enrol(server: &TestServer, browser: &mut Browser) -> Self {
        let key = browser.expect(200, "Set up an authenticator app").texts("code").remove(0);
        assert_contains(&browser.html, &format!("?secret={key}"));
        let mut app = Self { key, recovery_codes: Vec::new() };
        browser.submit(&[("code", &app.next_code(server))]).await.expect(200, "recovery codes");
        app.recovery_codes = browser.texts(".codes code");
        browser.follow("Continue").await;
        app
    }

    /// Signs in as this user, and sets up an authenticator app on the account page.
    pub async fn enrol_user(server: &TestServer, email: &str) -> Self {
        Self::enrol(server, signed_in(server, "/account", email).await.follow("Set up").await).await
    }

    /// Advances the clock to the next 30-second step, and returns its code. Each code works once.
    pub fn next_code(&self, server: &TestServer) -> String {
        server.advance_clock(TimeDelta::seconds(30));
        self.code_at(server.hooks.clock.now().timestamp())
    }

    /// The code for a Unix time.
    pub fn code_at(&self, time: i64) -> String {
        use aws_lc_rs::hmac;
        let value = |c| "ABCDEFGHIJKLMNOPQRSTUVWXYZ234567".find(c).unwrap();
        let bits: String = self.key.chars().map(|c| format!("{:05b}", value(c))).collect();
        let key: Vec<u8> =
            (0..20).map(|n| u8::from_str_radix(&bits[n * 8..][..8], 2).unwrap()).collect();
        let key = hmac::Key::new(hmac::HMAC_SHA1_FOR_LEGACY_USE_ONLY, &key);
        let mac = hmac::sign(&key, &(time / 30).to_be_bytes()).as_ref().to_vec();

        // Dynamic truncation, RFC 4226 section 5.3.
        let number = u32::from_be_bytes(mac[usize::from(mac[19] & 15)..][..4].try_into().unwrap());
        format!("{:06}", (number & 0x7fff_ffff) % 1_000_000)
    }
}
