//! Counts everything that exists for tenants, so that a test can find duplicates and leftovers.

use std::collections::BTreeMap;

use super::*;

/// Everything that exists for tenants: rows, files and mail. The records of the past are left out.
pub async fn inventory(server: &TestServer) -> BTreeMap<String, i64> {
    server.wait_for_jobs().await;
    let mut found = server.row_counts().await;
    found.retain(|table, _| !["events", "workflows"].contains(&table.as_str()));
    let files = server.site.files("data/resources/orders");
    found.extend([
        ("tenants".into(), server.count_rows("tenants WHERE status <> 'deleted'").await),
        (
            "billing_accounts".into(),
            server.count_rows("billing_accounts WHERE cancelled_at IS NULL").await,
        ),
        ("files".into(), files.len() as i64),
        ("made by scripts".into(), server.site.files("made").len() as i64),
        ("mail".into(), server.site.inbox().all().len() as i64),
    ]);
    found
}

pub fn added(before: &BTreeMap<String, i64>, after: BTreeMap<String, i64>) -> Vec<(String, i64)> {
    let change = |(name, count): (String, i64)| (name.clone(), count - before[&name]);
    after.into_iter().map(change).filter(|(_, change)| *change != 0).collect()
}
