//! Checks the outcome of the soak test, without using any of the product's own logic.
//!
//! It compares the accepted requests with Tenantry's tables, the fake Stripe's objects, the
//! delivered emails, and the files and databases that exist.

use std::collections::BTreeSet;

use foundation::TenantId;
use foundation::db::{Db, Read};
use sqlx::{Connection, PgConnection};
use uuid::Uuid;

use super::cluster::{Cluster, tiers};
use super::customer::TenantHistory;
use crate::harness::*;

pub async fn summary(cluster: &Cluster, db: &Db) -> String {
    let sql = "SELECT kind, status, count(*) FROM workflows GROUP BY 1, 2 ORDER BY 1, 2";
    let rows: Vec<(String, String, i64)> = db.all(sql, &[]).await.unwrap();
    let rows = rows.iter().map(|(kind, status, count)| format!("{count} {kind} {status}, "));
    format!("{}{} Stripe requests", rows.collect::<String>(), cluster.stripe.requests("").len())
}

/// Everything that is wrong, as one line each. A correct run has no findings.
pub async fn findings(cluster: &Cluster, db: &Db, histories: &[TenantHistory]) -> Vec<String> {
    let mut found = resource_problems(cluster, db).await;
    for history in histories {
        let problems = tenant_problems(cluster, db, history).await;
        found.extend(problems.iter().map(|what| format!("{}: {what}", history.id)));
    }

    for (what, sql) in [
        (
            "a job has failed",
            "SELECT kind || ': ' || coalesce(last_error, '') FROM outbox
             WHERE kind <> 'resource.expire' OR attempts > 0",
        ),
        (
            "most workflows of a kind went wrong",
            "SELECT kind FROM workflows GROUP BY kind
             HAVING count(*) FILTER (WHERE status = 'completed') * 10 < count(*) * 6",
        ),
        (
            "a tenant has several users",
            "SELECT min(username) FROM memberships GROUP BY tenant_id HAVING count(*) > 1",
        ),
        (
            "tenants are miscounted",
            "SELECT status || ' ' || tier FROM (
                 SELECT status, tier, change FROM tenant_counts
                 UNION ALL SELECT status, tier, -1 FROM tenants) AS both_ways
             GROUP BY status, tier HAVING sum(change) <> 0",
        ),
        (
            "an account is in no tenant",
            "SELECT label FROM accounts WHERE id NOT IN (SELECT account_id FROM memberships)
             AND directory_id <> (SELECT id FROM directories ORDER BY id LIMIT 1)",
        ),
    ] {
        let rows: Vec<(String,)> = db.all(sql, &[]).await.unwrap();
        found.extend(rows.iter().map(|(row,)| format!("{what}: {row}")));
    }

    let (stored,): (i64,) = db.one("SELECT count(*) FROM tenants", &[]).await.unwrap();
    if stored != histories.len() as i64 {
        found.push(format!("{stored} tenants, for {} requests", histories.len()));
    }
    let books = &cluster.stripe.state().books;
    for object in books.customers.iter().chain(&books.subscriptions) {
        let is_known =
            histories.iter().any(|history| object["metadata"]["tenant_id"] == history.id);
        if !is_known {
            found.push(format!("orphan at Stripe: {}", object["id"]));
        }
    }
    found
}

/// Compares one tenant's state with what its accepted requests should have led to.
async fn tenant_problems(cluster: &Cluster, db: &Db, history: &TenantHistory) -> Vec<String> {
    let stored = StoredTenant::load(db, history.id.parse().unwrap()).await;
    let mut problems = Problems::default();
    let was_activated = check_workflows(&stored, history, &mut problems);
    if was_activated {
        let counts = ["billing.opened", "user.created", "user.invited"]
            .map(|name| stored.count_events(name));
        problems.compare("audit trail of billing and users", counts, [1, 1, 1]);
    }

    let (_, price, placements) =
        tiers(db.is_postgres()).into_iter().find(|(name, ..)| *name == stored.tier).unwrap();
    check_stripe(cluster, &stored, history, price, &mut problems);
    check_admin(cluster, &stored, history, &mut problems);
    check_resources(&stored, &placements, &mut problems);
    problems.0
}

#[derive(Default)]
struct Problems(Vec<String>);

impl Problems {
    fn compare<T: PartialEq + std::fmt::Debug>(&mut self, what: &str, actual: T, expected: T) {
        if actual != expected {
            self.0.push(format!("{what}: {actual:?}, not {expected:?}"));
        }
    }
}

/// What Tenantry's tables hold about one tenant.
struct StoredTenant {
    status: String,
    tier: String,
    /// Oldest first.
    workflows: Vec<StoredWorkflow>,
    /// The event types, oldest first.
    events: Vec<String>,
    /// Each as `email role`.
    users: Vec<String>,
    /// Each as `name placement status`. Retained copies are left out.
    resources: Vec<String>,
}

struct StoredWorkflow {
    kind: String,
    status: String,
    error: Option<String>,
}

impl StoredTenant {
    async fn load(db: &Db, id: TenantId) -> Self {
        let column = async |sql: &str| -> Vec<String> {
            db.all::<(String,)>(sql, &[&id]).await.unwrap().into_iter().map(|row| row.0).collect()
        };

        let sql = "SELECT status, tier FROM tenants WHERE id = $1";
        let (status, tier): (String, String) = db.one(sql, &[&id]).await.unwrap();

        let sql =
            "SELECT kind, status, error FROM workflows WHERE tenant_id = $1 ORDER BY created_at";
        let rows: Vec<(String, String, Option<String>)> = db.all(sql, &[&id]).await.unwrap();
        let workflows = rows
            .into_iter()
            .map(|(kind, status, error)| StoredWorkflow { kind, status, error })
            .collect();

        let events = column("SELECT type FROM events WHERE tenant_id = $1 ORDER BY position").await;
        let users =
            column("SELECT email || ' ' || role FROM memberships WHERE tenant_id = $1").await;
        let sql = "SELECT name || ' ' || placement || ' ' || status FROM resources
                   WHERE tenant_id = $1 AND role <> 'retained' ORDER BY name";
        let resources = column(sql).await;
        Self { status, tier, workflows, events, users, resources }
    }

    fn is_active(&self) -> bool {
        self.status == "active"
    }

    fn count_events(&self, name: &str) -> usize {
        self.events.iter().filter(|event| *event == name).count()
    }
}

/// Replays the workflows to find the status, the tier and the events that the tenant should have.
/// Returns whether its onboarding completed.
fn check_workflows(
    stored: &StoredTenant,
    history: &TenantHistory,
    problems: &mut Problems,
) -> bool {
    let kinds: Vec<_> = stored.workflows.iter().map(|workflow| workflow.kind.as_str()).collect();
    let requested: Vec<_> = history.accepted.iter().map(|(kind, _)| *kind).collect();
    problems.compare("workflows", kinds, requested);

    let mut expected_events = vec!["tenant.created"];
    let mut expected_status = "onboarding";
    let mut expected_tier = history.first_tier;
    for (workflow, &(_, requested_tier)) in stored.workflows.iter().zip(&history.accepted) {
        let StoredWorkflow { kind, status, error } = workflow;
        match (kind.as_str(), status.as_str()) {
            ("onboarding", "completed") => {
                expected_status = "active";
                expected_events.push("tenant.activated");
            }
            ("onboarding", "rolled_back") => {
                expected_status = "deleted";
                expected_events.push("tenant.deleted");
            }
            ("offboarding", "completed") => {
                expected_status = "deleted";
                expected_events.extend(["tenant.offboarding", "tenant.deleted"]);
            }
            ("offboarding", "failed") => {
                expected_status = "offboarding";
                expected_events.push("tenant.offboarding");
            }
            ("tier_change", "completed" | "failed") => {
                // A tier change can also fail after it has switched the tier.
                if status == "completed" || stored.tier == requested_tier {
                    expected_tier = requested_tier;
                    expected_events.push("tenant.tier_changed");
                }
            }
            (_, "failed") | ("tier_change", "rolled_back") => {}
            _ => problems.compare(kind, status.as_str(), "finished or failed"),
        }
        let is_reported = error.is_some() && stored.count_events(&format!("{kind}.failed")) > 0;
        problems.compare("a failure is hidden", status == "failed" && !is_reported, false);
    }

    problems.compare("status", stored.status.as_str(), expected_status);
    problems.compare("tier", stored.tier.as_str(), expected_tier);
    let events = stored.events.iter().map(String::as_str);
    let tenant_events: Vec<_> = events.filter(|name| name.starts_with("tenant.")).collect();
    problems.compare("audit trail", &tenant_events, &expected_events);
    expected_events.contains(&"tenant.activated")
}

/// An active tenant has exactly one Stripe customer, and a subscription if its tier has a price.
/// Any other tenant has at most one customer, and no live subscription.
fn check_stripe(
    cluster: &Cluster,
    stored: &StoredTenant,
    history: &TenantHistory,
    price: Option<&str>,
    problems: &mut Problems,
) {
    let tenant =
        Tenant { id: history.id.clone(), slug: String::new(), admin: history.admin.clone() };
    let customers = cluster.stripe.customers_of(&tenant).len();
    let expected_customers = if stored.is_active() { 1 } else { customers.min(1) };
    problems.compare("Stripe customers", customers, expected_customers);

    let mut subscriptions = cluster.stripe.subscriptions_of(&tenant);
    subscriptions.retain(|subscription| !subscription.ends_with("canceled"));
    let prices: Vec<_> =
        subscriptions.iter().map(|subscription| subscription.split(' ').next().unwrap()).collect();
    let expected_prices = if stored.is_active() { Vec::from_iter(price) } else { Vec::new() };
    problems.compare("subscriptions", prices, expected_prices);
}

/// An active tenant has its admin, who received an invitation. A deleted tenant has no users.
fn check_admin(
    cluster: &Cluster,
    stored: &StoredTenant,
    history: &TenantHistory,
    problems: &mut Problems,
) {
    if stored.is_active() {
        let invitation = (history.admin.clone(), format!("You are invited to {}", history.name));
        let is_invited = cluster.smtp.recipients.lock().unwrap().contains(&invitation);
        problems.compare("invited", is_invited, true);
        problems.compare("users", &stored.users, &vec![format!("{} tenant_admin", history.admin)]);
    } else if stored.status == "deleted" {
        problems.compare("users", &stored.users, &Vec::new());
    }
}

/// An active tenant has its tier's resources, and any other tenant has none.
fn check_resources(stored: &StoredTenant, placements: &[&str], problems: &mut Problems) {
    // A failed workflow may have stopped with any of the resources half done.
    if stored.workflows.last().is_some_and(|workflow| workflow.status == "failed") {
        return;
    }
    let mut expected = Vec::new();
    if stored.is_active() {
        expected.extend(placements.iter().map(|placement| format!("{placement} ready")));
    }
    problems.compare("resources", &stored.resources, &expected);
}

/// Everything that exists must be in the registry, and everything that is ready there must exist.
async fn resource_problems(cluster: &Cluster, db: &Db) -> Vec<String> {
    let sql = "SELECT id, tenant_id, driver, placement, status FROM resources
               WHERE name <> 'orders' AND (tenant_id IS NULL OR placement <> 'pool')";
    let rows: Vec<(Uuid, Option<Uuid>, String, String, String)> = db.all(sql, &[]).await.unwrap();
    let mut existing = existing_objects(cluster).await;
    let mut found = Vec::new();
    for (id, tenant, driver, placement, status) in rows {
        let name = format!("tenantry_{}", id.simple());
        let kind = if placement == "bridge" { "schema" } else { "database" };
        let parts = match (driver.as_str(), tenant) {
            ("command", _) => vec![format!("folder {id}")],
            // A silo has the longer name if a retained one had the plain name when it was made.
            ("sqlite", Some(tenant)) if existing.contains(&format!("file {tenant}.{id}.db")) => {
                vec![format!("file {tenant}.{id}.db")]
            }
            ("sqlite", Some(tenant)) => vec![format!("file {tenant}.db")],
            ("sqlite", None) => vec!["file pool.db".to_owned()],
            _ => {
                vec![format!("{kind} {name}"), format!("role {name}"), format!("role {name}_owner")]
            }
        };
        for part in parts {
            let exists = existing.remove(&part);
            if !exists && status == "ready" {
                found.push(format!("missing: {part}"));
            }
        }
    }

    // Whatever is left was not claimed by any row of the registry.
    found.extend(existing.iter().map(|object| format!("orphan: {object}")));
    found
}

/// The folders, files, databases, schemas and roles that exist, each as `kind name`.
async fn existing_objects(cluster: &Cluster) -> BTreeSet<String> {
    let folders = cluster.site.files("made").into_iter().map(|name| format!("folder {name}"));
    let files =
        cluster.site.files("data/resources/shop").into_iter().filter(|file| file.ends_with(".db"));
    let mut all: BTreeSet<_> = folders.chain(files.map(|name| format!("file {name}"))).collect();
    let Some(port) = cluster.database_port else { return all };
    let query = async |database: &str, sql: &'static str| -> Vec<String> {
        let url = format!("postgres://postgres:postgres@127.0.0.1:{port}/{database}");
        let mut server = PgConnection::connect(&url).await.unwrap();
        sqlx::query_scalar(sql).fetch_all(&mut server).await.unwrap()
    };
    let sql = "SELECT 'database ' || datname FROM pg_database
               UNION SELECT 'role ' || rolname FROM pg_roles";
    for object in
        query("postgres", sql).await.into_iter().filter(|object| object.contains(" tenantry_"))
    {
        if !object.contains("_bridges_") {
            all.insert(object);
        } else if let Some(bridges) = object.strip_prefix("database ") {
            // All bridges share this database, so the schemas in it are what belongs to tenants.
            let sql = "SELECT 'schema ' || nspname FROM pg_namespace WHERE nspname ~ '^tenantry_'";
            all.extend(query(bridges, sql).await);
        }
    }
    all
}

/// Corrupts the state in one way for each kind of check, and returns the findings to expect.
pub async fn corrupt_state(cluster: &Cluster, db: &Db) -> Vec<String> {
    let sql = "SELECT id FROM tenants WHERE status = 'active' AND id NOT IN
               (SELECT tenant_id FROM workflows WHERE status = 'failed') LIMIT 1";
    let (id,): (TenantId,) = db.one(sql, &[]).await.unwrap();
    for sql in [
        "DELETE FROM events WHERE tenant_id = $1 AND type = 'tenant.created'",
        "DELETE FROM memberships WHERE tenant_id = $1",
        "DELETE FROM resources WHERE tenant_id = $1",
        "UPDATE workflows SET status = 'running' WHERE tenant_id = $1 AND kind = 'onboarding'",
    ] {
        db.write::<()>(sql, &[&id]).await.unwrap();
    }

    cluster.stripe.state().books.customers.push(json!({"metadata": {"tenant_id": id}}));
    cluster.stripe.state().books.subscriptions.push(json!({"id": "stray", "status": "active"}));
    cluster.site.write("made/stray/file", "");
    let tenant_checks = ["audit trail", "users", "resources", "onboarding", "Stripe customers"];
    let mut expected: Vec<_> = tenant_checks.iter().map(|what| format!("{id}: {what}:")).collect();
    expected.extend(["orphan: folder stray", "orphan at Stripe"].map(str::to_owned));
    expected
}
