//! Whether a node's config is the one that bootstrap last saw.

use std::collections::BTreeMap;

use foundation::db::{Read, Tx};
use foundation::installation::Installation;
use foundation::secrets::base64url;
use foundation::{Context, Result};

use crate::app::App;
use crate::config::Config;

/// Keyed, since a section may hold a secret.
fn fingerprints(cx: &Context, config: &Config) -> Result<BTreeMap<String, String>> {
    let of = |(section, text): (&String, &String)| {
        Ok((section.clone(), base64url(cx.data_key.fingerprint(text)?)))
    };
    config.shared.iter().map(of).collect()
}

async fn changed_sections(cx: &Context, db: &impl Read, config: &Config) -> Result<Vec<String>> {
    let recorded = Installation::find(db).await?.and_then(|installation| installation.config);
    let Some(recorded) = recorded else { return Ok(Vec::new()) };
    let ours = fingerprints(cx, config)?;
    let mut sections: Vec<_> = ours.keys().chain(recorded.keys()).cloned().collect();
    sections.retain(|section| ours.get(section) != recorded.get(section));
    sections.sort();
    sections.dedup();
    Ok(sections)
}

fn describe(section: String) -> String {
    format!("record the changed {section} of the config")
}

/// Makes this config the baseline's, and gives what that changes.
pub async fn record(cx: &Context, tx: &mut Tx, config: &Config) -> Result<Vec<String>> {
    let changed = changed_sections(cx, tx, config).await?;
    Installation::record_config(tx, fingerprints(cx, config)?).await?;
    Ok(changed.into_iter().map(describe).collect())
}

/// What bootstrap would change if it ran with this node's config.
pub async fn differences(App { config, services, .. }: &App) -> Result<Vec<String>> {
    let cx = &services.cx;
    let mut all = identity::baseline::client_drift(&cx.db, &config.clients).await?;
    all.extend(changed_sections(cx, &cx.db, config).await?.into_iter().map(describe));
    Ok(all)
}

/// Logs the differences that are not in `told`, and leaves them all there.
pub async fn warn(app: &App, told: &mut Vec<String>) -> Result<()> {
    let found = differences(app).await?;
    for change in found.iter().filter(|change| !told.contains(change)) {
        tracing::warn!(
            "the config differs from the baseline; give this node the others' config, or run \
             `tenantry bootstrap` to {change}"
        );
    }
    *told = found;
    Ok(())
}
