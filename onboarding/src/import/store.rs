//! The SQL of imports, their batches and their problems.

use foundation::db::{Args, Json, Query, Read, Tx};
use foundation::paging::{Page, Paging};
use foundation::{Error, FieldProblem, Result, TenantId};

use super::{FileSummary, Import, ImportId, ImportOptions, Problem, REPORT_RETENTION};

pub async fn insert(
    tx: &mut Tx,
    id: ImportId,
    tenant: Option<TenantId>,
    options: &ImportOptions,
    summary: &FileSummary,
    total: i64,
) -> Result<Import> {
    let sql = "INSERT INTO imports (id, tenant_id, status, options, reading, total, created_at)
               VALUES ($1, $2, 'checking', $3, $4, $5, $6) RETURNING *";
    tx.one(sql, &[&id, &tenant, &Json(options), &Json(summary), &total, &tx.now()]).await
}

pub async fn find(db: &impl Read, id: ImportId) -> Result<Import> {
    let found = db.optional("SELECT * FROM imports WHERE id = $1", &[&id]).await?;
    found.ok_or_else(|| Error::not_found("import"))
}

/// Selects the imports of the tenant's users or, if `tenant` is `None`, the imports of tenants.
fn imports_into(tenant: Option<TenantId>) -> Query {
    // A filter whose argument is `None` is left out, so exactly one of these two applies.
    let query = Query::new("SELECT * FROM imports").filter("tenant_id = ?", tenant);
    query.filter("tenant_id IS NULL AND ?", tenant.is_none().then_some(true))
}

/// The queue of imports, oldest first.
pub async fn unfinished(db: &impl Read, tenant: Option<TenantId>) -> Result<Vec<Import>> {
    imports_into(tenant)
        .filter("(finished_at IS NULL) = ?", Some(true))
        .order("created_at, id", 100)
        .all(db)
        .await
}

pub async fn latest(db: &impl Read, tenant: Option<TenantId>) -> Result<Vec<Import>> {
    imports_into(tenant).order("created_at DESC", 10).all(db).await
}

/// Saves the import's progress. Once it has finished, this also deletes its batches.
pub async fn save(tx: &mut Tx, import: &Import) -> Result<()> {
    let sql = "UPDATE imports
               SET status = $2, done = $3, created = $4, existing = $5, invalid = $6, seats = $7,
                   error = $8, finished_at = $9, expires_at = $10
               WHERE id = $1";
    let Import { id, status, done, created, existing, invalid, seats, error, finished_at, .. } =
        import;
    let expires_at = &finished_at.map(|at| at + REPORT_RETENTION);
    let args: Args<'_> =
        &[id, status, done, created, existing, invalid, seats, error, finished_at, expires_at];
    tx.execute(sql, args).await?;
    if finished_at.is_some() {
        tx.execute("DELETE FROM import_batches WHERE import_id = $1", &[id]).await?;
    }
    Ok(())
}

/// Inserts or replaces a batch. `start` is how many rows of the file come before the batch.
pub async fn save_batch(tx: &mut Tx, id: ImportId, start: i64, sealed: &Vec<u8>) -> Result<()> {
    let sql = "INSERT INTO import_batches (import_id, start, sealed) VALUES ($1, $2, $3)
               ON CONFLICT (import_id, start) DO UPDATE SET sealed = $3";
    tx.execute(sql, &[&id, &start, sealed]).await?;
    Ok(())
}

pub async fn batch(db: &impl Read, id: ImportId, start: i64) -> Result<Vec<u8>> {
    let sql = "SELECT sealed FROM import_batches WHERE import_id = $1 AND start = $2";
    let (sealed,): (Vec<u8>,) = db.one(sql, &[&id, &start]).await?;
    Ok(sealed)
}

/// `heading` is the column's heading in the file.
pub async fn add_problem(
    tx: &mut Tx,
    id: ImportId,
    line: i64,
    heading: String,
    problem: &FieldProblem,
) -> Result<()> {
    let sql = "INSERT INTO import_problems (import_id, line, heading, message, problem)
               VALUES ($1, $2, $3, $4, $5) ON CONFLICT DO NOTHING";
    let args: Args<'_> = &[&id, &line, &heading, &problem.stored_text(), &problem.stored_json()];
    tx.execute(sql, args).await?;
    Ok(())
}

#[derive(sqlx::FromRow)]
struct ProblemRow {
    line: i64,
    heading: String,
    message: String,
    /// See [`FieldProblem::stored_json`].
    problem: Option<String>,
}

impl From<ProblemRow> for Problem {
    fn from(row: ProblemRow) -> Self {
        let problem = FieldProblem::from_stored(&row.message, row.problem.as_deref());
        Self {
            row: row.line,
            column: row.heading,
            message: problem.to_string(),
            problem: Some(problem),
        }
    }
}

pub async fn problems(db: &impl Read, id: ImportId, paging: &Paging) -> Result<Page<Problem>> {
    let query = Query::new("SELECT * FROM import_problems")
        .filter("import_id = ?", Some(id))
        .filter_pair("(line, heading) > (?, ?)", paging.after::<(i64, String)>()?)
        .order("line, heading", paging.rows_to_fetch()?);
    let rows: Vec<ProblemRow> = query.all(db).await?;
    let problems = rows.into_iter().map(Problem::from).collect();
    paging.page(problems, |problem: &Problem| (problem.row, problem.column.clone()))
}
