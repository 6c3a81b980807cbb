//! What happens to a workflow.

use foundation::TenantId;
use foundation::events::Event;
use serde::Serialize;

use crate::workflow::{Kind, Workflow};

#[derive(Clone, Copy)]
pub enum Turn {
    Started,
    Failed,
    Retried,
    RollbackStarted,
    RolledBack,
}

#[derive(Serialize)]
pub struct WorkflowTurned {
    #[serde(skip)]
    turn: Turn,
    #[serde(skip)]
    kind: Kind,
    tenant_id: TenantId,
    step: String,
    error: Option<String>,
}

impl WorkflowTurned {
    pub fn new(turn: Turn, workflow: &Workflow) -> Self {
        let (step, error) = (workflow.step().to_owned(), workflow.error.clone());
        Self { turn, kind: workflow.kind, tenant_id: workflow.tenant_id, step, error }
    }
}

impl Event for WorkflowTurned {
    fn name(&self) -> &'static str {
        macro_rules! of {
            ($kind:literal) => {
                match self.turn {
                    Turn::Started => concat!($kind, ".started"),
                    Turn::Failed => concat!($kind, ".failed"),
                    Turn::Retried => concat!($kind, ".retried"),
                    Turn::RollbackStarted => concat!($kind, ".rollback_started"),
                    Turn::RolledBack => concat!($kind, ".rolled_back"),
                }
            };
        }
        match self.kind {
            Kind::Onboarding => of!("onboarding"),
            Kind::TierChange => of!("tier_change"),
            Kind::Offboarding => of!("offboarding"),
        }
    }

    fn tenant(&self) -> Option<TenantId> {
        Some(self.tenant_id)
    }

    fn operator_only(&self) -> bool {
        true
    }
}
