//! What billing does by the clock: probing an outage, bringing accounts over, and looking again.

use std::time::Duration;

use foundation::Result;
use foundation::outbox::Lane;

use crate::stripe::Stripe;
use crate::sync::Sync;
use crate::{Billing, ProviderKind, store};

const TICK: Duration = Duration::from_secs(1);

impl Billing {
    /// Runs on every node that runs jobs, and never returns while there is a provider.
    pub async fn keep_time(&self) {
        let Some(stripe) = &self.stripe else { return };
        // An earlier process may have left jobs asleep behind its open circuit.
        let mut has_sleepers = true;
        loop {
            has_sleepers |= stripe.probe().await;
            if let Err(error) = self.tick(stripe, &mut has_sleepers).await {
                tracing::warn!(%error, "cannot schedule billing");
            }
            tokio::time::sleep(TICK).await;
        }
    }

    async fn tick(&self, stripe: &Stripe, has_sleepers: &mut bool) -> Result<()> {
        let db = &self.cx.db;
        if *has_sleepers {
            let mut tx = db.begin().await?;
            tx.hasten_lane(Lane::Billing).await?;
            tx.commit().await?;
            *has_sleepers = false;
        }
        // Routine work takes at most half of the rate limit.
        let batch = i64::from(self.config.requests_per_second.get().div_ceil(4));
        for (tenant,) in store::manual(db, batch).await? {
            let mut tx = db.begin().await?;
            let mut account = store::lock(&mut tx, tenant).await?;
            if account.provider == ProviderKind::Manual {
                account.provider = ProviderKind::Stripe;
                if let Ok(tier) = self.tiers.get(&account.tier) {
                    account.price.clone_from(&tier.price);
                }
                account.change_plan(&mut tx).await?;
            }
            tx.commit().await?;
        }
        let batch = if stripe.require_closed_circuit().is_ok() { batch } else { 0 };
        for (tenant,) in store::due(db, batch).await? {
            let mut tx = db.begin().await?;
            let mut account = store::lock(&mut tx, tenant).await?;
            // The job sets the next time.
            if account.next_check_at.take().is_some() {
                tx.enqueue(&Sync { tenant }).await?;
                store::save(&mut tx, &account).await?;
            }
            tx.commit().await?;
        }
        Ok(())
    }
}
