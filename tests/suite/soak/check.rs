//! Compares what the clients were promised with the tables, Stripe's books, the mail that arrived
//! and what exists on disk and on the database server. It uses none of the product's own logic.

use std::collections::BTreeSet;

use foundation::TenantId;
use foundation::db::{Db, Read};
use sqlx::{Connection, PgConnection};
use uuid::Uuid;

use super::customer::Story;
use super::world::{World, tiers};
use crate::harness::*;

pub async fn summary(world: &World, db: &Db) -> String {
    let sql = "SELECT kind, status, count(*) FROM workflows GROUP BY 1, 2 ORDER BY 1, 2";
    let rows: Vec<(String, String, i64)> = db.all(sql, &[]).await.unwrap();
    let rows = rows.iter().map(|(kind, status, count)| format!("{count} {kind} {status}, "));
    format!("{}{} Stripe requests", rows.collect::<String>(), world.stripe.requests("").len())
}

pub async fn findings(world: &World, db: &Db, stories: &[Story]) -> Vec<String> {
    let mut found = resources(world, db).await;
    for story in stories {
        let wrong = tenant(world, db, story).await;
        found.extend(wrong.iter().map(|what| format!("{}: {what}", story.id)));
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
    if stored != stories.len() as i64 {
        found.push(format!("{stored} tenants, for {} requests", stories.len()));
    }
    let books = &world.stripe.state().books;
    for object in books.customers.iter().chain(&books.subscriptions) {
        let is_known = stories.iter().any(|story| object["metadata"]["tenant_id"] == story.id);
        found.extend((!is_known).then(|| format!("orphan at Stripe: {}", object["id"])));
    }
    found
}

async fn tenant(world: &World, db: &Db, story: &Story) -> Vec<String> {
    let (id, mut wrong) = (story.id.parse::<TenantId>().unwrap(), Vec::new());
    let mut expect = |what: &str, is: String, should_be: String| {
        wrong.extend((is != should_be).then(|| format!("{what}: {is:?}, not {should_be:?}")));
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
    let times = |name: &str| events.iter().filter(|event| event.0 == name).count();

    let kinds: Vec<_> = workflows.iter().map(|workflow| workflow.0.as_str()).collect();
    let asked: Vec<_> = story.accepted.iter().map(|request| request.0).collect();
    expect("workflows", kinds.join(" "), asked.join(" "));
    let (mut trail, mut is_whole) = (vec!["tenant.created"], true);
    let (mut due_status, mut due_tier) = ("onboarding", story.first_tier);
    for ((kind, ending, error), (_, wanted)) in workflows.iter().zip(&story.accepted) {
        is_whole = ending != "failed";
        match (kind.as_str(), ending.as_str()) {
            ("onboarding", "completed") => {
                due_status = "active";
                trail.push("tenant.activated");
            }
            ("onboarding", "rolled_back") => {
                due_status = "deleted";
                trail.push("tenant.deleted");
            }
            ("offboarding", "completed") => {
                due_status = "deleted";
                trail.extend(["tenant.offboarding", "tenant.deleted"]);
            }
            ("offboarding", "failed") => {
                due_status = "offboarding";
                trail.push("tenant.offboarding");
            }
            ("tier_change", "completed" | "failed") if ending == "completed" || tier == *wanted => {
                due_tier = wanted;
                trail.push("tenant.tier_changed");
            }
            (_, "failed") | ("tier_change", "rolled_back") => {}
            _ => expect(kind, ending.clone(), "finished or failed".to_owned()),
        }
        let is_shown = error.is_some() && times(&format!("{kind}.failed")) > 0;
        expect(
            "a failure is hidden",
            (ending == "failed" && !is_shown).to_string(),
            "false".into(),
        );
    }
    expect("status and tier", format!("{status} {tier}"), format!("{due_status} {due_tier}"));
    let told =
        events.iter().map(|event| event.0.as_str()).filter(|name| name.starts_with("tenant."));
    expect("audit trail", told.collect::<Vec<_>>().join(" "), trail.join(" "));

    let own = Tenant { id: story.id.clone(), slug: String::new(), admin: story.admin.clone() };
    let (is_active, was_active) = (status == "active", trail.contains(&"tenant.activated"));
    let (_, price, places) =
        tiers(db.is_postgres()).into_iter().find(|(name, ..)| *name == tier).unwrap();
    let customers = world.stripe.customers_of(&own).len();
    expect(
        "Stripe customers",
        customers.to_string(),
        customers.clamp(is_active.into(), 1).to_string(),
    );
    let mut live = world.stripe.subscriptions_of(&own);
    live.retain(|subscription| !subscription.ends_with("canceled"));
    let live: Vec<_> = live.iter().map(|s| s.split(' ').next().unwrap()).collect();
    expect("subscriptions", live.join(" "), price.filter(|_| is_active).unwrap_or("").to_owned());
    if was_active {
        let once = ["billing.opened", "user.created", "user.invited"].map(times);
        expect("audit trail of billing and users", format!("{once:?}"), "[1, 1, 1]".to_owned());
    }
    if is_active {
        let mail = (story.admin.clone(), format!("You are invited to {}", story.name));
        let is_invited = world.smtp.recipients.lock().unwrap().contains(&mail);
        expect("invited", is_invited.to_string(), "true".to_owned());
    }
    if is_active || status == "deleted" {
        let users =
            texts("SELECT email || ' ' || role FROM memberships WHERE tenant_id = $1").await;
        let admin = is_active.then(|| format!("{} tenant_admin", story.admin));
        expect("users", users.join(", "), admin.unwrap_or_default());
    }
    if is_whole {
        let sql = "SELECT name || ' ' || placement || ' ' || status FROM resources
                   WHERE tenant_id = $1 AND role <> 'retained' ORDER BY name";
        let due: Vec<_> =
            places.iter().filter(|_| is_active).map(|p| format!("{p} ready")).collect();
        expect("resources", texts(sql).await.join(", "), due.join(", "));
    }
    wrong
}

/// Whatever exists is in the registry, and whatever is ready there exists.
async fn resources(world: &World, db: &Db) -> Vec<String> {
    let sql = "SELECT id, tenant_id, driver, placement, status FROM resources
               WHERE name <> 'orders' AND (tenant_id IS NULL OR placement <> 'pool')";
    let rows: Vec<(Uuid, Option<Uuid>, String, String, String)> = db.all(sql, &[]).await.unwrap();
    let (mut existing, mut found) = (existing(world).await, Vec::new());
    for (id, tenant, driver, placement, status) in rows {
        let own = format!("tenantry_{}", id.simple());
        let holder = if placement == "bridge" { "schema" } else { "database" };
        let parts = match (driver.as_str(), tenant) {
            ("command", _) => vec![format!("folder {id}")],
            // A silo has the longer name if a retained one had the plain name when it was made.
            ("sqlite", Some(tenant)) if existing.contains(&format!("file {tenant}.{id}.db")) => {
                vec![format!("file {tenant}.{id}.db")]
            }
            ("sqlite", Some(tenant)) => vec![format!("file {tenant}.db")],
            ("sqlite", None) => vec!["file pool.db".to_owned()],
            _ => {
                vec![format!("{holder} {own}"), format!("role {own}"), format!("role {own}_owner")]
            }
        };
        let missing = parts.into_iter().filter(|part| !existing.remove(part) && status == "ready");
        found.extend(missing.map(|part| format!("missing: {part}")));
    }
    found.extend(existing.iter().map(|thing| format!("orphan: {thing}")));
    found
}

async fn existing(world: &World) -> BTreeSet<String> {
    let folders = world.site.files("made").into_iter().map(|name| format!("folder {name}"));
    let files = world.site.files("data/resources/shop").into_iter().filter(|f| f.ends_with(".db"));
    let mut all: BTreeSet<_> = folders.chain(files.map(|name| format!("file {name}"))).collect();
    let Some(port) = world.database_port else { return all };
    let ask = async |database: &str, sql: &'static str| -> Vec<String> {
        let url = format!("postgres://postgres:postgres@127.0.0.1:{port}/{database}");
        let mut server = PgConnection::connect(&url).await.unwrap();
        sqlx::query_scalar(sql).fetch_all(&mut server).await.unwrap()
    };
    let sql = "SELECT 'database ' || datname FROM pg_database
               UNION SELECT 'role ' || rolname FROM pg_roles";
    for thing in ask("postgres", sql).await.into_iter().filter(|t| t.contains(" tenantry_")) {
        match thing.strip_prefix("database ") {
            _ if !thing.contains("_bridges_") => drop(all.insert(thing)),
            Some(bridges) => {
                let sql =
                    "SELECT 'schema ' || nspname FROM pg_namespace WHERE nspname ~ '^tenantry_'";
                all.extend(ask(bridges, sql).await);
            }
            None => {}
        }
    }
    all
}

/// Breaks one promise of each kind, and gives what the check must then say.
pub async fn plant_faults(world: &World, db: &Db) -> Vec<String> {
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
    world.stripe.state().books.customers.push(json!({"metadata": {"tenant_id": id}}));
    world.stripe.state().books.subscriptions.push(json!({"id": "stray", "status": "active"}));
    world.site.write("made/stray/file", "");
    let own = ["audit trail", "users", "resources", "onboarding", "Stripe customers"];
    own.iter()
        .map(|what| format!("{id}: {what}:"))
        .chain(["orphan: folder stray", "orphan at Stripe"].map(str::to_owned))
        .collect()
}
