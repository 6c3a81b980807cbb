//! Billing's periodic work: probing Stripe during an outage, moving manual accounts to Stripe, and
//! queueing the routine checks.

use std::time::Duration;

use foundation::Result;
use foundation::outbox::Lane;

use crate::stripe::Stripe;
use crate::sync::SyncJob;
use crate::{Billing, ProviderKind, store};

const TICK: Duration = Duration::from_secs(1);

impl Billing {
    /// Runs forever, on every node that runs jobs. With the manual provider it returns at once.
    pub async fn run_scheduler(&self) {
        let Some(stripe) = &self.stripe else { return };
        // This starts as true, because an earlier process may have put jobs off during an outage.
        let mut must_wake_jobs = true;
        loop {
            must_wake_jobs |= stripe.probe().await;
            if let Err(error) = self.tick(stripe, &mut must_wake_jobs).await {
                tracing::warn!(%error, "cannot schedule billing");
            }
            tokio::time::sleep(TICK).await;
        }
    }

    async fn tick(&self, stripe: &Stripe, must_wake_jobs: &mut bool) -> Result<()> {
        if *must_wake_jobs {
            let mut tx = self.cx.db.begin().await?;
            tx.retry_lane_now(Lane::Billing).await?;
            tx.commit().await?;
            *must_wake_jobs = false;
        }

        // Each kind of routine work starts a quarter as many jobs as the rate limit allows
        // requests. Together they leave about half of the limit for urgent work.
        let batch_size = i64::from(self.config.requests_per_second.get().div_ceil(4));
        self.move_manual_accounts(batch_size).await?;
        if !stripe.is_down() {
            self.queue_due_checks(batch_size).await?;
        }
        Ok(())
    }

    /// Moves accounts to Stripe that were opened while the provider was `manual`.
    async fn move_manual_accounts(&self, batch_size: i64) -> Result<()> {
        for tenant in store::manual_accounts(&self.cx.db, batch_size).await? {
            let mut tx = self.cx.db.begin().await?;
            let mut account = store::lock(&mut tx, tenant).await?;
            // Another node may have moved the account since it was listed.
            if account.provider == ProviderKind::Manual {
                account.provider = ProviderKind::Stripe;
                if let Ok(tier) = self.tiers.get(&account.tier) {
                    account.price.clone_from(&tier.price);
                }
                account.save_plan_change(&mut tx).await?;
            }
            tx.commit().await?;
        }
        Ok(())
    }

    async fn queue_due_checks(&self, batch_size: i64) -> Result<()> {
        for tenant in store::due_for_check(&self.cx.db, batch_size).await? {
            let mut tx = self.cx.db.begin().await?;
            let mut account = store::lock(&mut tx, tenant).await?;
            // Clearing the time keeps other nodes from queueing the same check. The job sets the
            // next time.
            if account.next_check_at.take().is_some() {
                tx.enqueue(&SyncJob { tenant }).await?;
                store::save(&mut tx, &account).await?;
            }
            tx.commit().await?;
        }
        Ok(())
    }
}
