//! Counts everything that exists for tenants, so that a test can find duplicates and leftovers.

use std::collections::BTreeMap;

use super::*;

/// Counts the rows, files and emails that exist for tenants. History (events, workflows, deleted
/// tenants and cancelled billing accounts) is left out.
pub async fn inventory(server: &TestServer) -> BTreeMap<String, i64> {
    server.wait_for_jobs().await;
    let mut counts = server.row_counts().await;
    counts.retain(|table, _| !["events", "workflows"].contains(&table.as_str()));
    let files = server.site.files("data/resources/orders");
    counts.extend([
        ("tenants".into(), server.count_rows("tenants WHERE status <> 'deleted'").await),
        (
            "billing_accounts".into(),
            server.count_rows("billing_accounts WHERE cancelled_at IS NULL").await,
        ),
        ("files".into(), files.len() as i64),
        ("made by scripts".into(), server.site.files("made").len() as i64),
        ("mail".into(), server.site.inbox().all().len() as i64),
    ]);
    counts
}

/// The counts that differ between two inventories, each with its difference.
pub fn added(before: &BTreeMap<String, i64>, after: BTreeMap<String, i64>) -> Vec<(String, i64)> {
    let change = |(name, count): (String, i64)| (name.clone(), count - before[&name]);
    after.into_iter().map(change).filter(|(_, change)| *change != 0).collect()
}
