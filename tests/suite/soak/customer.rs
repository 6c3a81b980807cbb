//! Simulates one customer, who signs up, may change tier, and may leave.
//!
//! The client repeats each request until some node responds.

use std::cell::Cell;
use std::time::Duration;

use fastrand::Rng;
use reqwest::Method;

use super::cluster::Cluster;
use crate::harness::api::new_tenant;
use crate::harness::*;

/// The requests that Tenantry accepted for one tenant, and therefore must carry out.
pub struct TenantHistory {
    pub id: String,
    pub name: String,
    pub admin: String,
    pub first_tier: &'static str,
    /// The kind of each workflow that was accepted, with the tier that it asked for.
    pub accepted: Vec<(&'static str, &'static str)>,
}

struct Client<'a> {
    cluster: &'a Cluster,
    http: reqwest::Client,
    token: String,
    rng: Rng,
}

/// Runs the life of customer `number`. `accepted` counts the workflows of all customers.
pub async fn run(cluster: &Cluster, seed: u64, number: u64, accepted: &Cell<u64>) -> TenantHistory {
    let mut rng = Rng::with_seed(seed << 32 | number);
    let mut client = Client { cluster, http: http(), token: String::new(), rng: rng.fork() };
    let tier = |rng: &mut Rng| ["free", "free", "free", "pro", "pro", "max"][rng.usize(..6)];
    let name = format!("Soak {number}");
    let first_tier = tier(&mut rng);
    let next_tier = tier(&mut rng);
    let changes_tier = next_tier != first_tier;
    let leaves = rng.u8(..3) == 0;

    let mut body = new_tenant(&name, first_tier);
    if number.is_multiple_of(5) {
        // Some people administer several tenants, which are created and deleted concurrently.
        body["admin"]["email"] = format!("consultant{}@soak.test", number % 3).into();
    }
    let response = client.request(Method::POST, "/tenants", &name, &body).await;
    let id = text(&response.expect(202)["id"]).to_owned();
    let tenant_route = format!("/tenants/{id}");
    let admin = text(&body["admin"]["email"]).to_lowercase();
    let mut history =
        TenantHistory { id, name: name.clone(), admin, first_tier, accepted: Vec::new() };
    let mut record = |kind, tier| {
        history.accepted.push((kind, tier));
        accepted.set(accepted.get() + 1);
    };
    record("onboarding", first_tier);
    let mut final_status =
        client.wait_for_workflow(&format!("{tenant_route}/onboarding"), true).await;

    if final_status == "completed" && changes_tier {
        let route = format!("{tenant_route}/tier-change");
        let body = json!({"tier": next_tier});
        client.request(Method::POST, &route, &format!("{name} moves"), &body).await.expect(202);
        record("tier_change", next_tier);
        client.wait_for_workflow(&route, false).await;
    }
    if final_status != "rolled_back" && leaves {
        let route = format!("{tenant_route}?retention=0s");
        loop {
            let response = client.request(Method::DELETE, &route, "", &Value::Null).await;
            assert!([202, 409].contains(&response.status), "{response:?}");
            // A 409 can mean that an earlier attempt of this request succeeded. It can also mean
            // that a paused node has only now processed a retry of the onboarding.
            let route = format!("{tenant_route}/offboarding");
            if client.request(Method::GET, &route, "", &Value::Null).await.status == 200 {
                record("offboarding", "");
                break;
            }
            final_status =
                client.wait_for_workflow(&format!("{tenant_route}/onboarding"), false).await;
            if final_status == "rolled_back" {
                return history;
            }
        }
        client.wait_for_workflow(&format!("{tenant_route}/offboarding"), false).await;
    }
    history
}

impl Client<'_> {
    /// Sends the request to random nodes until one responds. `key` is the idempotency key.
    async fn request(
        &mut self,
        method: Method,
        route: &str,
        key: &str,
        body: &Value,
    ) -> ApiResponse {
        for _ in 0..600 {
            let port = self.cluster.ports[self.rng.usize(..self.cluster.ports.len())];
            let mut request =
                self.http.request(method.clone(), format!("http://127.0.0.1:{port}/api/v1{route}"));
            if !body.is_null() {
                request = request.header("idempotency-key", key).json(body);
            }
            match try_send(request.bearer_auth(&self.token)).await {
                Some(response) if response.status == 401 => self.sign_in(port).await,
                Some(response) => return response,
                None => {}
            }
        }
        panic!("no node answers {method} {route}");
    }

    async fn sign_in(&mut self, port: u16) {
        let variable = |name| self.cluster.site.environment.iter().find(|(key, _)| key == name);
        let [id, secret] = ["TENANTRY_CLIENT_ID", "TENANTRY_CLIENT_SECRET"].map(variable);
        let request = self
            .http
            .post(format!("http://127.0.0.1:{port}/oauth/token"))
            .basic_auth(&id.unwrap().1, Some(&secret.unwrap().1))
            .form(&[("grant_type", "client_credentials")]);
        if let Some(response) = try_send(request).await {
            self.token = text(&response.expect(200)["access_token"]).to_owned();
        }
    }

    /// Waits for the workflow to end, and returns its status. After a failure it acts as an admin,
    /// and randomly retries, rolls back or gives up.
    async fn wait_for_workflow(&mut self, route: &str, may_roll_back: bool) -> String {
        for poll in 1..400 {
            tokio::time::sleep(Duration::from_millis((poll * 100).min(1500))).await;
            let workflow = self.request(Method::GET, route, "", &Value::Null).await.expect(200);
            let action = match (text(&workflow["status"]), self.rng.u8(..4)) {
                (final_status @ ("completed" | "rolled_back"), _)
                | (final_status @ "failed", 0) => {
                    return final_status.to_owned();
                }
                ("failed", 1) if may_roll_back => "rollback",
                ("failed", _) => "retry",
                _ => continue,
            };
            let route = format!("{route}/{action}");
            let response = self.request(Method::POST, &route, "", &Value::Null).await;
            assert!([202, 409].contains(&response.status), "{response:?}");
        }

        panic!(
            "{route} does not end: {:#}",
            self.request(Method::GET, route, "", &Value::Null).await.body
        );
    }
}

/// Returns `None`, after a short pause, if the node is down, times out, or has no database.
async fn try_send(request: reqwest::RequestBuilder) -> Option<ApiResponse> {
    let response = async {
        let raw = request.timeout(Duration::from_secs(5)).send().await.ok()?;
        let status = raw.status().as_u16();
        let headers = raw.headers().clone();
        Some(ApiResponse { status, headers, body: raw.json().await.ok()? })
    };
    let response = response.await.filter(|response| response.status != 503);
    if response.is_none() {
        tokio::time::sleep(Duration::from_millis(300)).await;
    }
    response
}
