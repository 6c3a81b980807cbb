//! The outbox's lanes, with the concurrency and the timeout of each.

use std::time::Duration;

use tokio::sync::Notify;

use crate::text_enum;

text_enum! {
    /// A job queue. Each has its own workers, so that a slow or failing lane delays no other.
    Lane {
        Workflows = "workflows",
        /// Work on tenants' resources, such as their databases.
        Resources = "resources",
        /// Work on shared pools. It is separate so that `tenantry bootstrap` can run only this.
        Pools = "pools",
        Billing = "billing",
        Mail = "mail",
        Webhooks = "webhooks",
        Audit = "audit",
        Imports = "imports",
    }
}

impl Lane {
    /// How many of the lane's jobs one node runs at once.
    pub(super) const fn concurrency(self) -> usize {
        match self {
            Self::Workflows | Self::Billing => 8,
            Self::Pools | Self::Webhooks => 32,
            Self::Resources => 256,
            Self::Mail => 4,
            Self::Imports => 2,
            Self::Audit => 1,
        }
    }

    /// How long one attempt may run, unless its handler has a timeout of its own.
    ///
    /// These limits only end attempts that hang. Each is many times what the lane's slowest job
    /// needs, because a job that always needs more than its timeout can never succeed.
    pub const fn timeout(self) -> Duration {
        match self {
            // Sending one email is limited to a minute. An audit export makes at most eight
            // requests, each limited to 15 seconds.
            Self::Mail | Self::Audit => Duration::from_mins(10),
            // These write only to our database, but one transaction can be large: it may delete
            // all users of a tenant, or create a delivery for each event and webhook. Sending a
            // webhook is limited to 15 seconds.
            Self::Workflows | Self::Webhooks => Duration::from_hours(1),
            // An attempt imports one batch of at most 500 rows, however large the file is.
            Self::Imports => Duration::from_hours(1),
            // Each request to Stripe is limited to 30 seconds. A long backlog of usage is committed
            // report by report, so the next attempt continues where this one stopped.
            Self::Billing => Duration::from_hours(1),
            // These wait for tenants' databases, where a move or a migration can hold locks for
            // hours. The handlers that run such operations set a longer timeout.
            Self::Resources | Self::Pools => Duration::from_hours(24),
        }
    }
}

/// Tells this node's pollers that a lane may have work, so that they need not wait for their timer.
#[derive(Default)]
pub(crate) struct LaneWakers([Notify; Lane::ALL.len()]);

impl LaneWakers {
    /// If the poller is busy, its next [`Self::wait`] returns at once. No wake-up is lost.
    pub(crate) fn wake(&self, lane: Lane) {
        self.0[lane as usize].notify_one();
    }

    pub(super) async fn wait(&self, lane: Lane) {
        self.0[lane as usize].notified().await;
    }
}
