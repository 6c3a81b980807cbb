//! One tenant's life, by a client that repeats a request until some node answers it.

use std::cell::Cell;
use std::time::Duration;

use fastrand::Rng;
use reqwest::Method;

use super::world::World;
use crate::harness::api::new_tenant;
use crate::harness::*;

/// What the client has been promised.
pub struct Story {
    pub id: String,
    pub name: String,
    pub admin: String,
    pub first_tier: &'static str,
    /// The kind of each workflow that was accepted, with the tier that it asked for.
    pub accepted: Vec<(&'static str, &'static str)>,
}

struct Client<'a> {
    world: &'a World,
    http: reqwest::Client,
    token: String,
    rng: Rng,
}

pub async fn live(world: &World, seed: u64, number: u64, accepted: &Cell<u64>) -> Story {
    let mut rng = Rng::with_seed(seed << 32 | number);
    let mut client = Client { world, http: http(), token: String::new(), rng: rng.fork() };
    let tier = |rng: &mut Rng| ["free", "free", "free", "pro", "pro", "max"][rng.usize(..6)];
    let (name, first_tier, next_tier) = (format!("Soak {number}"), tier(&mut rng), tier(&mut rng));
    let (changes, leaves) = (next_tier != first_tier, rng.u8(..3) == 0);

    let mut body = new_tenant(&name, first_tier);
    if number.is_multiple_of(5) {
        // Some people are the admin of several tenants, which come and go at the same time.
        body["admin"]["email"] = format!("consultant{}@soak.test", number % 3).into();
    }
    let reply = client.ask(Method::POST, "/tenants", &name, &body).await;
    let id = text(&reply.expect(202)["id"]).to_owned();
    let (at, admin) = (format!("/tenants/{id}"), text(&body["admin"]["email"]).to_lowercase());
    let mut story = Story { id, name: name.clone(), admin, first_tier, accepted: Vec::new() };
    let mut note = |kind, tier| {
        story.accepted.push((kind, tier));
        accepted.set(accepted.get() + 1);
    };
    note("onboarding", first_tier);
    let mut ending = client.follow(&format!("{at}/onboarding"), true).await;

    if ending == "completed" && changes {
        let (route, body) = (format!("{at}/tier-change"), json!({"tier": next_tier}));
        client.ask(Method::POST, &route, &format!("{name} moves"), &body).await.expect(202);
        note("tier_change", next_tier);
        client.follow(&route, false).await;
    }
    if ending != "rolled_back" && leaves {
        let route = format!("{at}?retention=0s");
        loop {
            let reply = client.ask(Method::DELETE, &route, "", &Value::Null).await;
            assert!([202, 409].contains(&reply.status), "{reply:?}");
            // A refusal may be of our own first try, or come of a retry that a paused node held.
            let route = format!("{at}/offboarding");
            if client.ask(Method::GET, &route, "", &Value::Null).await.status == 200 {
                break note("offboarding", "");
            }
            ending = client.follow(&format!("{at}/onboarding"), false).await;
            if ending == "rolled_back" {
                return story;
            }
        }
        client.follow(&format!("{at}/offboarding"), false).await;
    }
    story
}

impl Client<'_> {
    /// Gives the first definite answer.
    async fn ask(&mut self, method: Method, route: &str, key: &str, body: &Value) -> ApiResponse {
        for _ in 0..600 {
            let port = self.world.ports[self.rng.usize(..self.world.ports.len())];
            let mut request =
                self.http.request(method.clone(), format!("http://127.0.0.1:{port}/api/v1{route}"));
            if !body.is_null() {
                request = request.header("idempotency-key", key).json(body);
            }
            match answer(request.bearer_auth(&self.token)).await {
                Some(reply) if reply.status == 401 => self.sign_in(port).await,
                Some(reply) => return reply,
                None => {}
            }
        }
        panic!("no node answers {method} {route}");
    }

    async fn sign_in(&mut self, port: u16) {
        let variable = |name| self.world.site.environment.iter().find(|(own, _)| own == name);
        let [id, secret] = ["TENANTRY_CLIENT_ID", "TENANTRY_CLIENT_SECRET"].map(variable);
        let request = (self.http.post(format!("http://127.0.0.1:{port}/oauth/token")))
            .basic_auth(&id.unwrap().1, Some(&secret.unwrap().1))
            .form(&[("grant_type", "client_credentials")]);
        if let Some(reply) = answer(request).await {
            self.token = text(&reply.expect(200)["access_token"]).to_owned();
        }
    }

    /// Waits for the workflow's end. If it fails, an admin retries it, rolls it back or leaves it.
    async fn follow(&mut self, route: &str, may_roll_back: bool) -> String {
        for poll in 1..400 {
            tokio::time::sleep(Duration::from_millis((poll * 100).min(1500))).await;
            let found = self.ask(Method::GET, route, "", &Value::Null).await.expect(200);
            let remedy = match (text(&found["status"]), self.rng.u8(..4)) {
                (ending @ ("completed" | "rolled_back"), _) | (ending @ "failed", 0) => {
                    return ending.to_owned();
                }
                ("failed", 1) if may_roll_back => "rollback",
                ("failed", _) => "retry",
                _ => continue,
            };
            let route = format!("{route}/{remedy}");
            let reply = self.ask(Method::POST, &route, "", &Value::Null).await;
            assert!([202, 409].contains(&reply.status), "{reply:?}");
        }
        panic!(
            "{route} does not end: {:#}",
            self.ask(Method::GET, route, "", &Value::Null).await.body
        );
    }
}

/// Absent, after a pause, if the node is gone, silent or without its database.
async fn answer(request: reqwest::RequestBuilder) -> Option<ApiResponse> {
    let reply = async {
        let response = request.timeout(Duration::from_secs(5)).send().await.ok()?;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Some(ApiResponse { status, headers, body: response.json().await.ok()? })
    };
    let reply = reply.await.filter(|reply| reply.status != 503);
    if reply.is_none() {
        tokio::time::sleep(Duration::from_millis(300)).await;
    }
    reply
}
