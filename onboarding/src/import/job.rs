//! The job that checks or writes the next batch of an import, and then queues itself again.

use std::time::Duration;

use foundation::db::Tx;
use foundation::outbox::{Failure, Job, Lane, Lease, Retry};
use foundation::{Actor, FieldProblem, InvalidField, Result, TenantId};
use serde::{Deserialize, Serialize};

use super::batch::{Importable, Row, sealing_purpose};
use super::{Import, ImportFinished, ImportId, ImportStatus, store, tenant_rows, user_rows};
use crate::Onboarding;

const POLL_INTERVAL: Duration = Duration::from_millis(250);

#[derive(Serialize, Deserialize)]
pub struct ProcessBatch {
    pub import: ImportId,
    /// The tenant whose users are imported. `None` for an import of tenants.
    pub tenant: Option<TenantId>,
}

impl Job for ProcessBatch {
    const KIND: &'static str = "import.step";

    fn lane(&self) -> Lane {
        Lane::Imports
    }

    fn tenant(&self) -> Option<TenantId> {
        self.tenant
    }
}

/// Makes the job run again shortly. This does not count as a failed attempt.
pub fn wait(reason: &str) -> Failure {
    Failure::new(reason, Retry::Waiting(POLL_INTERVAL))
}

/// What happened to a row or, while the import is still checking, what would happen to it.
pub enum RowOutcome {
    Created,
    Existing,
    Invalid(InvalidField),
}

impl RowOutcome {
    /// An empty `field` means that the error is about the whole row.
    pub fn invalid(field: &str, problem: impl Into<FieldProblem>) -> Self {
        Self::Invalid(InvalidField::new(field, problem))
    }
}

pub async fn process_batch(
    onboarding: Onboarding,
    job: ProcessBatch,
    lease: Lease,
) -> Result<(), Failure> {
    // Imports into the same tenant run one at a time, and so do imports of tenants. Each is then
    // checked against everything that the previous one has written.
    let mut queue = store::unfinished(&onboarding.services.cx.db, job.tenant).await?;
    let mut import = match queue.iter().position(|import| import.id == job.import) {
        Some(0) => queue.swap_remove(0),
        Some(_) => return Err(wait("waiting for an earlier import")),
        None => return Ok(()),
    };

    let processed = match job.tenant {
        Some(tenant) => user_rows::process_next_batch(&onboarding, &mut import, tenant).await,
        None => tenant_rows::process_next_batch(&onboarding, &mut import).await,
    };
    let mut tx = match processed {
        Ok(tx) => tx,
        Err(failure) if failure.is_waiting() => return Err(failure),
        Err(failure) => return record_failure(&onboarding, job.import, lease, failure).await,
    };

    if matches!(import.status, ImportStatus::Completed | ImportStatus::Refused) {
        finish(&mut tx, &mut import).await?;
    } else {
        tx.enqueue(&job).await?;
    }
    store::save(&mut tx, &import).await?;
    lease.complete(tx).await
}

/// Stores the error on the import. A permanent error ends the import; any other is retried.
async fn record_failure(
    onboarding: &Onboarding,
    id: ImportId,
    lease: Lease,
    failure: Failure,
) -> Result<(), Failure> {
    let db = &onboarding.services.cx.db;
    // The import is read again, to discard the counts of the batch that failed.
    let mut import = store::find(db, id).await?;
    import.error = Some(failure.cause.clone());

    let mut tx = db.begin().await?;
    if !failure.is_permanent() {
        store::save(&mut tx, &import).await?;
        return lease.commit(tx, Some(failure)).await;
    }
    import.status = ImportStatus::Failed;
    finish(&mut tx, &mut import).await?;
    store::save(&mut tx, &import).await?;
    lease.complete(tx).await
}

async fn finish(tx: &mut Tx, import: &mut Import) -> Result<()> {
    import.finished_at = Some(tx.now());
    if import.options.dry_run {
        return Ok(());
    }
    let event = ImportFinished {
        tenant_id: import.tenant_id,
        import_id: import.id,
        status: import.status,
        created: import.created,
    };
    tx.record(&Actor::System, event).await
}

/// The decrypted rows of one batch.
pub struct Batch<T>(Vec<Row<T>>);

impl<T: Importable> Batch<T> {
    /// Loads the batch that follows the rows that the current pass has already handled.
    pub async fn load_next(onboarding: &Onboarding, import: &Import) -> Result<Self> {
        let cx = &onboarding.services.cx;
        let sealed = store::batch(&cx.db, import.id, import.done).await?;
        let rows = cx.data_key.open(&sealing_purpose(import.id), &sealed)?;
        Ok(Self(rows))
    }

    /// The rows in which no error has been found so far.
    pub fn valid_rows(&mut self) -> Vec<&mut T> {
        self.0.iter_mut().filter_map(|row| row.content.as_mut()?.as_mut().ok()).collect()
    }

    /// Counts the rows, saves their errors as problems, and moves the import past this batch.
    ///
    /// `outcomes` has one entry for each of [`Self::valid_rows`], in the same order.
    pub async fn record_outcomes(
        mut self,
        onboarding: &Onboarding,
        tx: &mut Tx,
        import: &mut Import,
        outcomes: Vec<RowOutcome>,
    ) -> Result<()> {
        let mut outcomes = outcomes.into_iter();
        for row in &mut self.0 {
            match &row.content {
                // An earlier pass has reported this row.
                None => {}
                Some(Err(errors)) => {
                    report_invalid_row(tx, import, row.number, errors).await?;
                    row.content = None;
                }
                Some(Ok(_)) => match outcomes.next() {
                    Some(RowOutcome::Created) => import.created += 1,
                    Some(RowOutcome::Existing) => import.existing += 1,
                    Some(RowOutcome::Invalid(error)) => {
                        report_invalid_row(tx, import, row.number, &[error]).await?;
                        row.content = None;
                    }
                    None => {}
                },
            }
        }

        // The next pass must see what this one has learned about the rows.
        let may_have_next_pass =
            import.status != ImportStatus::Onboarding && !import.options.dry_run;
        if may_have_next_pass {
            let data_key = &onboarding.services.cx.data_key;
            let sealed = data_key.seal(&sealing_purpose(import.id), &self.0)?;
            store::save_batch(tx, import.id, import.done, &sealed).await?;
        }

        import.done += self.0.len() as i64;
        import.error = None;
        if import.done == import.total {
            import.end_pass();
        }
        Ok(())
    }
}

async fn report_invalid_row(
    tx: &mut Tx,
    import: &mut Import,
    row: i64,
    errors: &[InvalidField],
) -> Result<()> {
    import.invalid += 1;
    for error in errors {
        let heading = import.reading.heading_of(&error.field);
        store::add_problem(tx, import.id, row, heading, &error.problem).await?;
    }
    Ok(())
}

impl Import {
    /// Starts the next pass over the rows, or ends the import.
    fn end_pass(&mut self) {
        let is_checking = self.status == ImportStatus::Checking;
        let imports_tenants = self.tenant_id.is_none();

        if is_checking && self.invalid > 0 && !self.options.skip_invalid {
            self.status = ImportStatus::Refused;
            // Only a dry run still reports how many rows would have been created.
            if !self.options.dry_run {
                self.created = 0;
            }
        } else if is_checking && !self.options.dry_run {
            self.status = ImportStatus::Writing;
            self.done = 0;
            self.created = 0;
            self.existing = 0;
        } else if self.status == ImportStatus::Writing && imports_tenants {
            self.status = ImportStatus::Onboarding;
            self.done = 0;
        } else {
            self.status = ImportStatus::Completed;
        }
    }
}
