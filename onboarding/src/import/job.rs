//! The job that takes an import one batch further.

use std::time::Duration;

use foundation::db::Tx;
use foundation::outbox::{Failure, Job, Lane, Lease, Retry};
use foundation::{Actor, FieldError, Result, TenantId, text};
use serde::{Deserialize, Serialize};

use super::batch::{Row, Subject, purpose};
use super::{
    Import, ImportFinished, ImportId, ImportStatus, Problem, store, tenant_rows, user_rows,
};
use crate::Onboarding;

#[derive(Serialize, Deserialize)]
pub struct Step {
    pub import: ImportId,
    pub tenant: Option<TenantId>,
}

impl Job for Step {
    const KIND: &'static str = "import.step";

    fn lane(&self) -> Lane {
        Lane::Imports
    }

    fn tenant(&self) -> Option<TenantId> {
        self.tenant
    }
}

pub fn wait(why: &str) -> Failure {
    Failure::new(why, Retry::Waiting(Duration::from_millis(250)))
}

/// What has become of a row, or would.
pub enum Fate {
    Created,
    Existing,
    Wrong(FieldError),
}

impl Fate {
    pub fn wrong(field: &str, message: impl Into<String>) -> Self {
        Self::Wrong(FieldError { field: field.to_owned(), message: message.into() })
    }
}

pub async fn step(onboarding: Onboarding, job: Step, lease: Lease) -> Result<(), Failure> {
    let db = &onboarding.services.cx.db;
    // One owner's imports go in turn, so that each is checked against what the last has written.
    let mut waiting = store::unfinished(db, job.tenant).await?;
    let Some(place) = waiting.iter().position(|import| import.id == job.import) else {
        return Ok(());
    };
    if place > 0 {
        return Err(wait("waiting for an earlier import"));
    }
    let mut import = waiting.swap_remove(0);
    let advanced = match job.tenant {
        Some(tenant) => user_rows::advance(&onboarding, &mut import, tenant).await,
        None => tenant_rows::advance(&onboarding, &mut import).await,
    };
    let (mut tx, retry) = match advanced {
        Ok(tx) => (tx, None),
        Err(failure) if matches!(failure.retry, Retry::Waiting(_)) => return Err(failure),
        Err(failure) => {
            import = store::find(db, job.import).await?;
            import.error = Some(failure.cause.clone());
            import.status =
                if failure.is_permanent() { ImportStatus::Failed } else { import.status };
            (db.begin().await?, Some(failure).filter(|failure| !failure.is_permanent()))
        }
    };
    if matches!(
        import.status,
        ImportStatus::Completed | ImportStatus::Refused | ImportStatus::Failed
    ) {
        import.finished_at = Some(tx.now());
        let Import { id: import_id, tenant_id, status, created, .. } = import;
        if !import.options.dry_run {
            tx.record(&Actor::System, ImportFinished { tenant_id, import_id, status, created })
                .await?;
        }
    } else if retry.is_none() {
        tx.enqueue(&job).await?;
    }
    store::save(&mut tx, &import).await?;
    lease.commit(tx, retry).await
}

pub struct Batch<T>(Vec<Row<T>>);

impl<T: Subject> Batch<T> {
    pub async fn next(onboarding: &Onboarding, import: &Import) -> Result<Self> {
        let cx = &onboarding.services.cx;
        cx.data_key
            .open(&purpose(import.id), &store::batch(&cx.db, import.id, import.done).await?)
            .map(Self)
    }

    /// Those that nothing is known against.
    pub fn good(&mut self) -> Vec<&mut T> {
        self.0.iter_mut().filter_map(|row| row.content.as_mut()?.as_mut().ok()).collect()
    }

    /// Takes the fate of each good row, reports what is wrong, and moves the import on.
    pub async fn conclude(
        mut self,
        onboarding: &Onboarding,
        tx: &mut Tx,
        import: &mut Import,
        fates: Vec<Fate>,
    ) -> Result<()> {
        let mut fates = fates.into_iter();
        for row in &mut self.0 {
            let wrong = match row.content.take_if(|content| content.is_err()) {
                Some(Err(wrong)) => wrong,
                _ if row.content.is_none() => continue,
                _ => match fates.next() {
                    Some(Fate::Wrong(wrong)) => vec![wrong],
                    Some(Fate::Created) => {
                        import.created += 1;
                        continue;
                    }
                    Some(Fate::Existing) => {
                        import.existing += 1;
                        continue;
                    }
                    None => continue,
                },
            };
            row.content = None;
            import.invalid += 1;
            for FieldError { field, message } in wrong {
                let (column, message) = (import.reading.heading(&field), text::clip(&message, 500));
                store::add_problem(tx, import.id, &Problem { row: row.number, column, message })
                    .await?;
            }
        }
        if import.status != ImportStatus::Onboarding && !import.options.dry_run {
            let sealed = onboarding.services.cx.data_key.seal(&purpose(import.id), &self.0)?;
            store::save_batch(tx, import.id, import.done, &sealed).await?;
        }
        (import.done, import.error) = (import.done + self.0.len() as i64, None);
        if import.done == import.total {
            import.enter_next_status();
        }
        Ok(())
    }
}

impl Import {
    fn enter_next_status(&mut self) {
        self.status = match self.status {
            ImportStatus::Checking if self.invalid > 0 && !self.options.skip_invalid => {
                ImportStatus::Refused
            }
            ImportStatus::Checking if !self.options.dry_run => {
                (self.done, self.created, self.existing) = (0, 0, 0);
                ImportStatus::Writing
            }
            ImportStatus::Writing if self.tenant_id.is_none() => {
                self.done = 0;
                ImportStatus::Onboarding
            }
            _ => ImportStatus::Completed,
        };
        if self.status == ImportStatus::Refused && !self.options.dry_run {
            self.created = 0;
        }
    }
}
