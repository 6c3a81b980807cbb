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
    let id = history.id.parse::<TenantId>().unwrap();
    let mut problems = Vec::new();
    let mut expect = |what: &str, actual: String, expected: String| {
        if actual != expected {
            problems.push(format!("{what}: {actual:?}, not {expected:?}"));
        }
    };
    let texts = async |sql: &str| -> Vec<String> {
        db.all::<(String,)>(sql, &[&id]).await.unwrap().into_iter().map(|row| row.0).collect()
    };
    let sql = "SELECT status, tier FROM tenants WHERE id = $1";
    let (status, tier): (String, String) = db.one(sql, &[&id]).await.unwrap();
    let sql = "SELECT kind, status, error FROM workflows WHERE tenant_id = $1 ORDER BY created_at";
    let workflows: Vec<(String, String, Option<String>)> = db.all(sql, &[&id]).await.unwrap();
    let sql = "SELECT type FROM events WHERE tenant_id = $1 ORDER BY position";
    let events: Vec<(String,)> = db.all(sql, &[&id]).await.unwrap();
    let count_events = |name: &str| events.iter().filter(|event| event.0 == name).count();

    // Replay the workflows to find the status, the tier and the events that the tenant should have.
    let kinds: Vec<_> = workflows.iter().map(|workflow| workflow.0.as_str()).collect();
    let requested: Vec<_> = history.accepted.iter().map(|request| request.0).collect();
    expect("workflows", kinds.join(" "), requested.join(" "));
    let mut expected_events = vec!["tenant.created"];
    let mut last_workflow_ended_cleanly = true;
    let mut expected_status = "onboarding";
    let mut expected_tier = history.first_tier;
    for ((kind, final_status, error), (_, wanted)) in workflows.iter().zip(&history.accepted) {
        last_workflow_ended_cleanly = final_status != "failed";
        match (kind.as_str(), final_status.as_str()) {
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
            ("tier_change", "completed" | "failed")
                if final_status == "completed" || tier == *wanted =>
            {
                expected_tier = wanted;
                expected_events.push("tenant.tier_changed");
            }
            (_, "failed") | ("tier_change", "rolled_back") => {}
            _ => expect(kind, final_status.clone(), "finished or failed".to_owned()),
        }
        let is_reported = error.is_some() && count_events(&format!("{kind}.failed")) > 0;
        expect(
            "a failure is hidden",
            (final_status == "failed" && !is_reported).to_string(),
            "false".into(),
        );
    }

    expect(
        "status and tier",
        format!("{status} {tier}"),
        format!("{expected_status} {expected_tier}"),
    );
    let tenant_events =
        events.iter().map(|event| event.0.as_str()).filter(|name| name.starts_with("tenant."));
    expect("audit trail", tenant_events.collect::<Vec<_>>().join(" "), expected_events.join(" "));

    // Stripe, the emails, the users and the resources must match the tenant's status.
    let tenant =
        Tenant { id: history.id.clone(), slug: String::new(), admin: history.admin.clone() };
    let is_active = status == "active";
    let was_active = expected_events.contains(&"tenant.activated");
    let (_, price, placements) =
        tiers(db.is_postgres()).into_iter().find(|(name, ..)| *name == tier).unwrap();
    let customers = cluster.stripe.customers_of(&tenant).len();
    expect(
        "Stripe customers",
        customers.to_string(),
        customers.clamp(is_active.into(), 1).to_string(),
    );
    let mut live = cluster.stripe.subscriptions_of(&tenant);
    live.retain(|subscription| !subscription.ends_with("canceled"));
    let live: Vec<_> =
        live.iter().map(|subscription| subscription.split(' ').next().unwrap()).collect();
    expect("subscriptions", live.join(" "), price.filter(|_| is_active).unwrap_or("").to_owned());
    if was_active {
        let once = ["billing.opened", "user.created", "user.invited"].map(count_events);
        expect("audit trail of billing and users", format!("{once:?}"), "[1, 1, 1]".to_owned());
    }
    if is_active {
        let mail = (history.admin.clone(), format!("You are invited to {}", history.name));
        let is_invited = cluster.smtp.recipients.lock().unwrap().contains(&mail);
        expect("invited", is_invited.to_string(), "true".to_owned());
    }
    if is_active || status == "deleted" {
        let users =
            texts("SELECT email || ' ' || role FROM memberships WHERE tenant_id = $1").await;
        let admin = is_active.then(|| format!("{} tenant_admin", history.admin));
        expect("users", users.join(", "), admin.unwrap_or_default());
    }
    if last_workflow_ended_cleanly {
        let sql = "SELECT name || ' ' || placement || ' ' || status FROM resources
                   WHERE tenant_id = $1 AND role <> 'retained' ORDER BY name";
        let expected: Vec<_> = placements
            .iter()
            .filter(|_| is_active)
            .map(|placement| format!("{placement} ready"))
            .collect();
        expect("resources", texts(sql).await.join(", "), expected.join(", "));
    }
    problems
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
        let missing = parts.into_iter().filter(|part| !existing.remove(part) && status == "ready");
        found.extend(missing.map(|part| format!("missing: {part}")));
    }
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
