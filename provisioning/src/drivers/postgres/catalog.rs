//! What the migrations have made in a place, read as its owner. Names come back quoted.

use foundation::outbox::Failure;
use sqlx::PgConnection;

use super::place::Place;
use crate::drivers::sql::Doing;

#[derive(Clone, sqlx::FromRow)]
pub struct Relation {
    /// Without the place's own schema, so that it is the same in every place.
    pub name: String,
    /// `pg_class.relkind`.
    pub kind: String,
    pub is_partition: bool,
    /// Whether it takes part in plain table inheritance.
    pub inherits: bool,
    /// The type of its `tenant_id` column, if it has one.
    pub tenant_type: Option<String>,
    /// Without those that are generated.
    pub columns: Vec<String>,
    pub is_forced: bool,
    pub policies: Vec<String>,
    /// Those that are enabled, ours included.
    pub triggers: Vec<String>,
    /// Those of them that fire on a replica too.
    pub always_triggers: Vec<String>,
    pub is_granted: bool,
    /// The enabled triggers that a `DELETE` fires.
    pub delete_triggers: Vec<String>,
    pub has_large_objects: bool,
    /// Whether it has a foreign key to a table with a `tenant_id`.
    pub refers_to_tenants: bool,
    /// Whether it is, or is a view of, something that can have no policy.
    pub escapes_policies: bool,
}

impl Relation {
    pub fn is_table(&self) -> bool {
        matches!(self.kind.as_str(), "r" | "p")
    }
}

pub async fn relations(db: &mut PgConnection, place: &Place) -> Result<Vec<Relation>, Failure> {
    let sql = "
        WITH RECURSIVE unprotected (oid) AS (
            SELECT oid FROM pg_class WHERE relkind IN ('m', 'f')
            UNION
            SELECT r.ev_class FROM unprotected u
            JOIN pg_depend d ON d.refobjid = u.oid AND d.classid = 'pg_rewrite'::regclass
            JOIN pg_rewrite r ON r.oid = d.objid)
        SELECT CASE WHEN n.nspname = $1 THEN '' ELSE quote_ident(n.nspname) || '.' END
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
               c.oid IN (TABLE unprotected) AS escapes_policies
        FROM pg_class c JOIN pg_namespace n ON n.oid = c.relnamespace
        WHERE c.relowner = current_user::text::regrole AND c.relpersistence <> 't'
          AND c.relkind IN ('r', 'p', 'v', 'm', 'f', 'S')
          AND NOT starts_with(c.relname, 'tenantry_')
          AND NOT EXISTS (SELECT FROM pg_depend
                          WHERE classid = 'pg_class'::regclass AND objid = c.oid AND deptype = 'e')
        ORDER BY 1";
    let query = sqlx::query_as(sql).bind(&place.schema).bind(&place.user);
    query.fetch_all(db).await.doing("cannot list the tables")
}

/// The columns of each plain unique key of `table` that leaves out `tenant_id`. UUIDs are unique
/// across tenants anyway.
pub async fn keys_across_tenants(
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
    sqlx::query_scalar(sql).bind(table).fetch_all(db).await.doing("cannot list the keys")
}

#[derive(sqlx::FromRow)]
pub struct Sequence {
    /// The last value given out, if any has been.
    pub last: Option<i64>,
    pub is_ascending: bool,
    /// Whether it numbers a column that is unique across tenants, and has 64 bits wherever it goes.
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
    sqlx::query_as(sql).bind(name).fetch_one(db).await.doing("cannot read a sequence")
}
