//! The checks that must pass after an upgrade.
//!
//! `tests/fixtures/v1/make/tenants.py` describes the tenants that they use.

use sqlx::{AssertSqlSafe, Connection, Executor, PgConnection, SqliteConnection};

use super::fixture::{Database, FROZEN_URL, Upgraded};
use super::*;
use crate::harness::relying_party::jwt_claims;
use crate::identity::Authenticator;

/// These checks need no background job, so they also pass while a restored installation is held.
pub async fn credentials_still_work(upgraded: &Upgraded) {
    users_sign_in(upgraded).await;
    released_tokens_and_links_work(upgraded).await;
    encrypted_secrets_are_readable(upgraded).await;
}

pub async fn unfinished_work_finishes(upgraded: &Upgraded) {
    workflows_finish(upgraded).await;
    jobs_finish(upgraded).await;
    for slug in ["acme", "globex", "initech", "suspended", "moving", "queued", "leaving"] {
        orders_are_found(upgraded, slug).await;
    }
    the_retention_ends(upgraded).await;
    new_work_begins(upgraded).await;
}

fn tenant_of(tokens: &Value) -> String {
    text(&jwt_claims(text(&tokens["access_token"]))["tenant_slug"]).to_owned()
}

async fn users_sign_in(upgraded: &Upgraded) {
    let with_password = async |slug: &str| {
        let mut browser = Browser::new();
        browser.open(&upgraded.authorization_url(slug)).await;
        browser.sign_in(&upgraded.tenant(slug).admin).await;
        browser
    };
    assert_eq!(tenant_of(&upgraded.redeem(&with_password("globex").await).await), "globex");

    let enrolled = &upgraded.facts["authenticator"];
    let phone = Authenticator { key: text(&enrolled["key"]).into(), recovery_codes: Vec::new() };
    for code in [&phone.next_code(&upgraded.server), text(&enrolled["recovery_codes"][0])] {
        let mut browser = with_password("acme").await;
        browser.expect(200, "Confirm that it is you").submit(&[("code", code)]).await;
        assert_eq!(tenant_of(&upgraded.redeem(&browser).await), "acme");
    }
    with_password("initech").await.expect(200, "Use a passkey");
}

async fn released_tokens_and_links_work(upgraded: &Upgraded) {
    let facts = &upgraded.facts;
    let refresh = async |name: &str| {
        let form = [("grant_type", "refresh_token"), ("refresh_token", text(&facts[name]))];
        upgraded.post_as_app("/oauth/token", &form).await
    };
    assert_eq!(tenant_of(&refresh("refresh_token").await.expect(200)), "globex");
    refresh("revoked_refresh_token").await.expect_error(400, "invalid_grant");
    assert_eq!(tenant_of(&upgraded.machine_tokens().await), "acme");

    let mut signed_in = Browser::new();
    signed_in.cookies = serde_json::from_value(facts["cookies"].clone()).unwrap();
    signed_in.open(&upgraded.authorization_url("globex")).await;
    assert_eq!(tenant_of(&upgraded.redeem(&signed_in).await), "globex");

    let invitation = text(&facts["invitation_url"]).strip_prefix(FROZEN_URL).unwrap();
    let mut invited = Browser::new();
    invited.open(&upgraded.url(invitation)).await;
    invited.submit(&[("password", PASSWORD)]).await.expect(200, "Welcome to Queued");

    let users = upgraded.url(&format!("/scim/v2/{}/Users", upgraded.tenant("acme").id));
    let users = ApiResponse::fetch(http().get(users).bearer_auth(text(&facts["scim_token"]))).await;
    assert!(field_values(&users.expect(200)["Resources"], "userName").contains(&"sam@acme.test"));
}

/// The sign-ins have already decrypted the signing keys and a second factor. The jobs decrypt the
/// remaining kinds of secret.
async fn encrypted_secrets_are_readable(upgraded: &Upgraded) {
    let acme = upgraded.tenant("acme");
    let secrets = upgraded.server.get_ok(&acme.route("/resources/stack/secrets")).await;
    assert_eq!(secrets["token"], "token-of-acme");
    let connection = upgraded.server.get_ok(&acme.route("/connections/corp")).await;
    assert_eq!(connection["client_id"], "tenantry");
}

async fn workflows_finish(upgraded: &Upgraded) {
    let server = &upgraded.server;
    server.wait_for_onboarding(&upgraded.tenant("arriving"), "completed").await;

    let failed = upgraded.tenant("failed");
    assert_contains(
        text(&server.wait_for_onboarding(&failed, "failed").await["error"]),
        "quota is used up",
    );
    server.post_empty(&failed.route("/onboarding/retry")).await.expect(202);
    server.wait_for_onboarding(&failed, "completed").await;

    for (slug, tier) in [("moving", "premium"), ("queued", "basic")] {
        let tenant = upgraded.tenant(slug);
        server.wait_for_status(&tenant.route("/tier-change"), "completed").await;
        assert_eq!(server.get_ok(&tenant.route("")).await["tier"], tier);
    }
}

async fn jobs_finish(upgraded: &Upgraded) {
    let server = &upgraded.server;
    server.wait_for_jobs().await;
    assert_eq!(server.count_rows("outbox WHERE failed_at IS NOT NULL").await, 0);

    assert_contains(server.site.inbox().take("unmailed@globex.test").await.link(), "/invitation");
    let users = server.get_ok(&upgraded.tenant("initech").route("/users")).await;
    assert!(field_values(&users, "email").contains(&"imported@initech.test"));

    assert_eq!(upgraded.stripe.state().books.metered("calls"), 120);
    for slug in ["acme", "moving"] {
        let tenant = upgraded.tenant(slug);
        assert_eq!(upgraded.stripe.customers_of(&tenant).len(), 1, "{slug}");
        assert_eq!(upgraded.stripe.subscriptions_of(&tenant), ["price_pro trialing"], "{slug}");
    }

    // The library's `verify` would reject the old timestamp, so the test computes the signature.
    let globex = upgraded.tenant("globex");
    let deliveries = upgraded.receiver.of_type("user.invited");
    let delivery = deliveries.iter().find(|sent| sent.body["data"]["tenant_id"] == globex.id);
    let delivery = delivery.expect("the webhook that was waiting");
    let header = |name: &str| delivery.headers[name].to_str().unwrap();
    let signer = standardwebhooks::Webhook::new(text(&upgraded.facts["webhook_secret"])).unwrap();
    let timestamp = header("webhook-timestamp").parse().unwrap();
    let signature = signer.sign(header("webhook-id"), timestamp, delivery.raw.as_bytes()).unwrap();
    assert_eq!(header("webhook-signature"), signature);
}

/// Reads the tenant's rows as its application does, from the database that the registry names.
async fn orders_are_found(upgraded: &Upgraded, slug: &str) {
    let tenant = upgraded.tenant(slug);
    let written = ["bread", "milk", "tea"].map(|item| format!("{slug} {item}"));
    let select = format!("SELECT item FROM orders WHERE tenant_id = '{}' ORDER BY 1", tenant.id);

    let resources = upgraded.server.get_ok(&tenant.route("/resources")).await;
    let orders = items(&resources["items"]).find(|resource| resource["name"] == "orders").unwrap();
    let mut file = SqliteConnection::connect(text(&orders["outputs"]["path"])).await.unwrap();
    let query = sqlx::query_scalar::<_, String>(AssertSqlSafe(select.as_str()));
    assert_eq!(query.fetch_all(&mut file).await.unwrap(), written);

    if upgraded.made_on == Database::Postgres {
        let secrets = upgraded.server.get_ok(&tenant.route("/resources/shop/secrets")).await;
        let mut shop = PgConnection::connect(text(&secrets["url"])).await.unwrap();
        shop.execute(AssertSqlSafe(format!("SET app.tenant_id = '{}'", tenant.id))).await.unwrap();
        let query = sqlx::query_scalar::<_, String>(AssertSqlSafe(select.as_str()));
        assert_eq!(query.fetch_all(&mut shop).await.unwrap(), written);
    }
}

async fn the_retention_ends(upgraded: &Upgraded) {
    let server = &upgraded.server;
    let leaving = upgraded.tenant("leaving");
    let file = server.site.path(&format!("data/resources/orders/{}.db", leaving.id));
    assert_eq!(server.get_ok(&leaving.route("/offboarding")).await["status"], "waiting");
    assert!(file.exists());

    server.advance_clock(TimeDelta::days(7));
    server.wait_for_status(&leaving.route("/offboarding"), "completed").await;
    assert_eq!(server.get_ok(&leaving.route("")).await["status"], "deleted");
    assert!(!file.exists());
}

/// A new tenant needs unused sequence numbers for its jobs and events, and must appear in the
/// counts and in the search index.
async fn new_work_begins(upgraded: &Upgraded) {
    let server = &upgraded.server;
    let later = server.onboard("Acme Later", "standard").await;
    let found = server.get_ok("/tenants?q=acme").await;
    assert_eq!(field_values(&found, "id"), [&later.id, &upgraded.tenant("acme").id]);

    let sql = "SELECT CAST(sum(change) AS BIGINT) FROM tenant_counts";
    let (counted,): (i64,) = foundation::db::Read::one(server.db(), sql, &[]).await.unwrap();
    assert_eq!(counted, server.count_rows("tenants").await);
}
