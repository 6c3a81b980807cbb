//! Reads PostgreSQL's catalog to learn which tables, keys and sequences an instance has.
//!
//! The queries run as the role that owns the instance's tables. The names that they return are
//! already quoted for use in SQL.

use foundation::outbox::Failure;
use sqlx::PgConnection;

use super::names::DatabaseNames;
use crate::drivers::database::UnprotectedTable;
use crate::drivers::sql::SqlContext;

/// The condition of the policy `tenantry_maintenance`, which lets the driver see every tenant's
/// rows. It is written exactly as PostgreSQL prints it, so that [`relations`] can detect an edit.
pub const MAINTENANCE_CONDITION: &str =
    "(current_setting('tenantry.maintenance'::text, true) = 'on'::text)";

/// A table, view or sequence that the application's migrations have created.
#[derive(Clone, sqlx::FromRow)]
pub struct Relation {
    pub oid: i64,
    /// The name omits the instance's own schema, so that it is the same in every instance.
    pub name: String,
    /// `pg_class.relkind`: `r` for a table, `p` for a partitioned table, `v` for a view, `m` for a
    /// materialized view, `f` for a foreign table, and `S` for a sequence.
    pub kind: String,
    pub is_partition: bool,
    /// Whether it takes part in plain table inheritance.
    pub inherits: bool,
    /// The type of its `tenant_id` column, if it has one.
    pub tenant_type: Option<String>,
    /// The columns, except generated ones.
    pub columns: Vec<String>,
    /// Whether row-level security is enabled, and applies to the table's owner too.
    pub is_forced: bool,
    /// Whether a policy could hide rows from the owner. Tenantry's own two policies cannot, unless
    /// they were edited.
    pub is_filtered: bool,
    /// Whether the application has added a permissive policy, which may allow a write from a
    /// session that has not set `app.tenant_id`.
    pub has_permissive_policy: bool,
    pub policies: Vec<String>,
    /// The enabled triggers, including Tenantry's.
    pub triggers: Vec<String>,
    /// The triggers that were enabled with `ENABLE ALWAYS`.
    pub always_triggers: Vec<String>,
    /// Whether the application's role has any privilege on it.
    pub is_granted: bool,
    /// The enabled triggers that a `DELETE` fires.
    pub delete_triggers: Vec<String>,
    /// Whether it has an `oid` column, which may refer to large objects.
    pub has_large_objects: bool,
    /// Whether it has a foreign key to a table with a `tenant_id`.
    pub refers_to_tenants: bool,
    /// Whether `ON DELETE CASCADE` ties each of its rows to a table that has a `tenant_id`.
    #[sqlx(rename = "follows_parent")]
    pub is_deleted_with_parent: bool,
    /// Whether it is a materialized view or a foreign table, or a view that reads one. Row-level
    /// security cannot protect those.
    pub escapes_policies: bool,
}

impl Relation {
    pub fn is_table(&self) -> bool {
        matches!(self.kind.as_str(), "r" | "p")
    }

    /// Whether it is a table, and not a partition. A partition's rows are read through its parent.
    pub fn is_top_level_table(&self) -> bool {
        self.is_table() && !self.is_partition
    }

    /// Whether it is a top-level table with a `tenant_id` column.
    pub fn is_tenant_table(&self) -> bool {
        self.is_top_level_table() && self.tenant_type.is_some()
    }

    pub fn has_uuid_tenant(&self) -> bool {
        self.tenant_type.as_deref() == Some("uuid")
    }

    /// The name without quotes, as the config's `shared_tables` writes it.
    fn plain_name(&self) -> String {
        self.name.replace('"', "")
    }

    /// Whether it is listed in `shared_tables`, and really holds no tenant's data. Such a table is
    /// not copied in a move to or from a pool.
    pub fn is_shared(&self, shared_tables: &[String]) -> bool {
        let holds_tenants_data = self.tenant_type.is_some() || self.refers_to_tenants;
        !holds_tenants_data && shared_tables.contains(&self.plain_name())
    }

    /// Returns the table as unprotected if it has no `tenant_id`, and is not a shared table.
    pub fn unprotected(&self, shared_tables: &[String]) -> Option<UnprotectedTable> {
        if !self.is_top_level_table() || self.tenant_type.is_some() || self.is_shared(shared_tables)
        {
            return None;
        }
        Some(UnprotectedTable {
            name: self.plain_name(),
            refers_to_tenants: self.refers_to_tenants,
        })
    }
}

/// The instance's relations, except Tenantry's own and those of extensions.
pub async fn relations(
    db: &mut PgConnection,
    names: &DatabaseNames,
) -> Result<Vec<Relation>, Failure> {
    let sql = "
        WITH RECURSIVE unprotected (oid) AS (
            SELECT oid FROM pg_class WHERE relkind IN ('m', 'f')
            UNION
            SELECT r.ev_class FROM unprotected u
            JOIN pg_depend d ON d.refobjid = u.oid AND d.classid = 'pg_rewrite'::regclass
            JOIN pg_rewrite r ON r.oid = d.objid)
        SELECT c.oid::bigint AS oid,
               CASE WHEN n.nspname = $1 THEN '' ELSE quote_ident(n.nspname) || '.' END
                   || quote_ident(c.relname) AS name,
               c.relkind::text AS kind, c.relispartition AS is_partition,
               c.relkind = 'r' AND NOT c.relispartition AND EXISTS (
                   SELECT FROM pg_inherits WHERE c.oid IN (inhrelid, inhparent)) AS inherits,
               (SELECT format_type(atttypid, NULL) FROM pg_attribute
                WHERE attrelid = c.oid AND attname = 'tenant_id') AS tenant_type,
               ARRAY(SELECT quote_ident(attname) FROM pg_attribute
                     WHERE attrelid = c.oid AND attnum > 0 AND NOT attisdropped
                       AND attgenerated = ''
                     ORDER BY attnum) AS columns,
               c.relrowsecurity AND c.relforcerowsecurity AS is_forced,
               c.relrowsecurity AND c.relforcerowsecurity AND (
                   EXISTS (SELECT FROM pg_policy
                           WHERE polrelid = c.oid
                             AND (NOT polpermissive
                                  OR polname NOT IN ('tenantry_tenant', 'tenantry_maintenance')))
                   OR NOT EXISTS (SELECT FROM pg_policy
                                  WHERE polrelid = c.oid AND polname = 'tenantry_maintenance'
                                    AND polcmd = '*' AND polroles = ARRAY[c.relowner]
                                    AND pg_get_expr(polqual, polrelid) = $3)) AS is_filtered,
               EXISTS (SELECT FROM pg_policy
                       WHERE (polrelid = c.oid
                              OR polrelid IN (SELECT relid FROM pg_partition_tree(c.oid)))
                         AND polpermissive
                         AND polname NOT IN ('tenantry_tenant', 'tenantry_maintenance'))
                 AS has_permissive_policy,
               ARRAY(SELECT polname::text FROM pg_policy WHERE polrelid = c.oid) AS policies,
               ARRAY(SELECT quote_ident(tgname) FROM pg_trigger
                     WHERE tgrelid = c.oid AND NOT tgisinternal AND tgenabled IN ('O', 'A'))
                       AS triggers,
               ARRAY(SELECT quote_ident(tgname) FROM pg_trigger
                     WHERE tgrelid = c.oid AND tgenabled = 'A') AS always_triggers,
               EXISTS (SELECT FROM aclexplode(c.relacl) WHERE grantee = $2::text::regrole)
                 AS is_granted,
               ARRAY(SELECT quote_ident(tgname) FROM pg_trigger
                     WHERE tgrelid = c.oid AND NOT tgisinternal AND tgenabled IN ('O', 'A')
                       AND tgtype & 8 > 0) AS delete_triggers,
               EXISTS (SELECT FROM pg_attribute JOIN pg_type t ON t.oid = atttypid
                       WHERE attrelid = c.oid AND attnum > 0
                         AND 'oid'::regtype IN (t.oid, t.typbasetype)) AS has_large_objects,
               EXISTS (SELECT FROM pg_constraint JOIN pg_attribute ON attrelid = confrelid
                       WHERE conrelid = c.oid AND attname = 'tenant_id') AS refers_to_tenants,
               EXISTS (SELECT FROM pg_constraint k JOIN pg_attribute ON attrelid = confrelid
                       WHERE conrelid = c.oid AND attname = 'tenant_id' AND confdeltype = 'c'
                         AND convalidated AND NOT EXISTS (
                             SELECT FROM pg_attribute own
                             WHERE own.attrelid = c.oid AND own.attnum = ANY (k.conkey)
                               AND NOT own.attnotnull)) AS follows_parent,
               c.oid IN (TABLE unprotected) AS escapes_policies
        FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE c.relowner = current_user::text::regrole AND c.relpersistence <> 't'
          AND c.relkind IN ('r', 'p', 'v', 'm', 'f', 'S')
          AND NOT starts_with(c.relname, 'tenantry_')
          AND NOT EXISTS (SELECT FROM pg_depend
                          WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')
        ORDER BY 1";
    let query =
        sqlx::query_as(sql).bind(&names.schema).bind(&names.user).bind(MAINTENANCE_CONDITION);
    query.fetch_all(db).await.sql_context("cannot list the tables")
}

/// The tables that have a `tenant_id`.
pub async fn tenant_tables(
    db: &mut PgConnection,
    names: &DatabaseNames,
) -> Result<Vec<Relation>, Failure> {
    let mut tables = relations(db, names).await?;
    tables.retain(Relation::is_tenant_table);
    Ok(tables)
}

/// Describes each table that was created by hand, under another role than the migrations use.
///
/// The driver can neither read such a table nor block its writes, so it stops moves and deletions.
/// In a pool, only a table with a `tenant_id` counts.
pub async fn unmanaged_table_obstacles(
    db: &mut PgConnection,
    names: &DatabaseNames,
) -> Result<Vec<String>, Failure> {
    let sql = "
        SELECT c.oid::regclass::text, pg_get_userbyid(c.relowner)::text
        FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE c.relowner <> current_user::text::regrole AND c.relkind IN ('r', 'p')
          AND c.relpersistence <> 't' AND NOT c.relispartition
          AND n.nspname NOT IN ('pg_catalog', 'information_schema')
          AND (n.nspname = $1 OR NOT $2)
          AND (NOT $3 OR EXISTS (SELECT FROM pg_attribute
                                 WHERE attrelid = c.oid AND attname = 'tenant_id'))
          AND NOT EXISTS (SELECT FROM pg_depend
                          WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')
        ORDER BY 1";
    let query = sqlx::query_as::<_, (String, String)>(sql).bind(&names.schema);
    let query = query.bind(names.is_bridge()).bind(names.is_pool());
    let tables = query.fetch_all(db).await.sql_context("cannot list the tables")?;
    let describe = |(table, owner)| {
        format!(
            "the table {table} belongs to the role {owner} and was made by no migration, so its \
             rows cannot be seen; drop it, or make it in a migration"
        )
    };
    Ok(tables.into_iter().map(describe).collect())
}

#[derive(sqlx::FromRow)]
pub struct ForeignKey {
    /// The oid of the table that has the key.
    pub child: i64,
    pub child_columns: String,
    /// The oid of the table that the key refers to.
    pub parent: i64,
    pub parent_columns: String,
    /// Whether deleting a parent row deletes or changes the child rows.
    pub cascades: bool,
}

pub async fn foreign_keys(db: &mut PgConnection) -> Result<Vec<ForeignKey>, Failure> {
    let sql = "
        SELECT conrelid::bigint AS child, confrelid::bigint AS parent,
               (SELECT string_agg(quote_ident(attname), ', ' ORDER BY position)
                FROM unnest(conkey) WITH ORDINALITY AS key (number, position)
                JOIN pg_attribute ON attrelid = conrelid AND attnum = number) AS child_columns,
               (SELECT string_agg(quote_ident(attname), ', ' ORDER BY position)
                FROM unnest(confkey) WITH ORDINALITY AS key (number, position)
                JOIN pg_attribute ON attrelid = confrelid AND attnum = number) AS parent_columns,
               confdeltype IN ('c', 'n', 'd') AS cascades
        FROM pg_constraint WHERE contype = 'f'";
    sqlx::query_as(sql).fetch_all(db).await.sql_context("cannot list the foreign keys")
}

/// The columns of `table` that get the same values wherever a migration inserts the same rows.
/// That excludes dates and times, and columns whose default is random or is the current time.
pub async fn deterministic_columns(
    db: &mut PgConnection,
    table: &str,
) -> Result<Vec<String>, Failure> {
    let sql = "
        SELECT quote_ident(attname) FROM pg_attribute
        JOIN pg_type ON pg_type.oid = atttypid
        LEFT JOIN pg_attrdef ON adrelid = attrelid AND adnum = attnum
        WHERE attrelid = $1::regclass AND attnum > 0 AND typcategory <> 'D'
          AND coalesce(pg_get_expr(adbin, adrelid), '') !~* 'uuid|random|now|current_|timestamp'
        ORDER BY attnum";
    sqlx::query_scalar(sql).bind(table).fetch_all(db).await.sql_context("cannot list the columns")
}

/// The materialized views that are populated, oldest first. A view is created after the views that
/// it reads, so this is the order in which to refresh them.
pub async fn populated_materialized_views(db: &mut PgConnection) -> Result<Vec<String>, Failure> {
    let sql = "SELECT oid::regclass::text FROM pg_class
               WHERE relkind = 'm' AND relispopulated AND relowner = current_user::text::regrole
               ORDER BY oid";
    sqlx::query_scalar(sql).fetch_all(db).await.sql_context("cannot list the views")
}

pub async fn table_exists(db: &mut PgConnection, table: &str) -> Result<bool, Failure> {
    let query = sqlx::query_scalar("SELECT to_regclass($1) IS NOT NULL").bind(table);
    query.fetch_one(db).await.sql_context("cannot list the tables")
}

/// The unique keys of `table` on which two tenants could collide, each as a list of columns.
///
/// A key with a `tenant_id` or a `uuid` column is left out, and so is a partial index or an index
/// on an expression.
pub async fn unique_keys_without_tenant(
    db: &mut PgConnection,
    table: &str,
) -> Result<Vec<String>, Failure> {
    let sql = "
        SELECT string_agg(quote_ident(a.attname), ', ' ORDER BY a.attnum)
        FROM pg_index i JOIN pg_attribute a
          ON a.attrelid = i.indrelid AND a.attnum = ANY ((i.indkey::int2[])[:i.indnkeyatts - 1])
        WHERE i.indrelid = $1::text::regclass AND i.indisunique
          AND i.indpred IS NULL AND i.indexprs IS NULL
        GROUP BY i.indexrelid
        HAVING NOT bool_or(a.attname = 'tenant_id' OR a.atttypid = 'uuid'::regtype)";
    sqlx::query_scalar(sql).bind(table).fetch_all(db).await.sql_context("cannot list the keys")
}

#[derive(sqlx::FromRow)]
pub struct Sequence {
    /// The last value that the sequence has returned, or `None` if it is unused.
    pub last: Option<i64>,
    pub is_ascending: bool,
    /// Whether the sequence fills a column that is a unique key by itself, and both the sequence
    /// and every foreign key to that column have 64 bits.
    pub is_global_key: bool,
}

pub async fn sequence(db: &mut PgConnection, name: &str) -> Result<Sequence, Failure> {
    let sql = "
        SELECT pg_sequence_last_value(seqrelid) AS last, seqincrement > 0 AS is_ascending,
               seqmax > 2^62 AND EXISTS (
                   SELECT FROM pg_depend d
                   JOIN pg_index i ON i.indrelid = d.refobjid AND i.indkey[0] = d.refobjsubid
                   WHERE d.classid = 'pg_class'::regclass AND d.objid = seqrelid
                     AND i.indisunique AND i.indnkeyatts = 1
                     AND NOT EXISTS (
                         SELECT FROM pg_constraint
                         JOIN pg_attribute ON attrelid = conrelid AND attnum = conkey[1]
                         WHERE conindid = i.indexrelid AND atttypid <> 'bigint'::regtype))
                           AS is_global_key
        FROM pg_sequence WHERE seqrelid = $1::text::regclass";
    sqlx::query_as(sql).bind(name).fetch_one(db).await.sql_context("cannot read a sequence")
}
