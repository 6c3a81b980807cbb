//! Detects config drift: differences between a node's config and the config of the last bootstrap.
//!
//! Bootstrap stores a fingerprint of each section that all nodes must agree on. A node whose
//! fingerprints differ keeps running, but logs a warning and reports a metric.

use std::collections::{BTreeMap, BTreeSet};

use foundation::db::{Read, Tx};
use foundation::installation::Installation;
use foundation::secrets::base64url;
use foundation::{Context, Result};

use crate::app::App;
use crate::config::Config;

/// Stores the fingerprints of `config`, and returns a line for each section that has changed.
pub async fn record(cx: &Context, tx: &mut Tx, config: &Config) -> Result<Vec<String>> {
    let changes = section_changes(cx, tx, config).await?;
    Installation::record_config(tx, fingerprints(cx, config)?).await?;
    Ok(changes)
}

/// Lists what bootstrap would change if it ran with this node's config.
pub async fn differences(app: &App) -> Result<Vec<String>> {
    let cx = &app.services.cx;
    let mut differences = identity::baseline::client_drift(&cx.db, &app.config.clients).await?;
    differences.extend(section_changes(cx, &cx.db, &app.config).await?);
    Ok(differences)
}

/// Logs each difference once, when it first appears.
#[derive(Default)]
pub struct DriftLogger {
    already_logged: Vec<String>,
}

impl DriftLogger {
    pub async fn log_new_differences(&mut self, app: &App) -> Result<()> {
        let current = differences(app).await?;
        for change in current.iter().filter(|change| !self.already_logged.contains(change)) {
            tracing::warn!(
                "the config differs from the baseline; give this node the others' config, or run \
                 `tenantry bootstrap` to {change}"
            );
        }
        self.already_logged = current;
        Ok(())
    }
}

/// The fingerprints are keyed with the data key. A section may hold a secret, which an attacker
/// could guess from a plain hash.
fn fingerprints(cx: &Context, config: &Config) -> Result<BTreeMap<String, String>> {
    let mut fingerprints = BTreeMap::new();
    for (section, text) in &config.shared_sections {
        fingerprints.insert(section.clone(), base64url(cx.data_key.fingerprint(text)?));
    }
    Ok(fingerprints)
}

/// Describes each section that was added, removed or edited since the last bootstrap.
async fn section_changes(cx: &Context, db: &impl Read, config: &Config) -> Result<Vec<String>> {
    let recorded = Installation::find(db).await?.and_then(|installation| installation.config);
    let Some(recorded) = recorded else { return Ok(Vec::new()) };
    let current = fingerprints(cx, config)?;

    let sections: BTreeSet<_> = current.keys().chain(recorded.keys()).collect();
    let changes = sections
        .into_iter()
        .filter(|section| current.get(*section) != recorded.get(*section))
        .map(|section| format!("record the changed {section} of the config"));
    Ok(changes.collect())
}
