//! What the migrations have made in a place, read as its owner. Names come back quoted.

use foundation::outbox::Failure;
use sqlx::PgConnection;

use super::place::Place;
use crate::drivers::database::Unprotected;
use crate::drivers::sql::Doing;

/// The condition of the policy `tenantry_maintenance`, as PostgreSQL prints it.
pub const MAINTENANCE: &str = "(current_setting('tenantry.maintenance'::text, true) = 'on'::text)";

#[derive(Clone, sqlx::FromRow)]
pub struct Relation {
    pub oid: i64,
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
    /// Whether a policy could hide rows from the owner. Our own two, as we made them, cannot.
    pub is_filtered: bool,
    /// Whether it has a permissive policy of the application's, which may let a write through
    /// without `app.tenant_id`.
    pub has_permissive_policy: bool,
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
    /// Whether each of its rows is deleted along with a row of a table that has a `tenant_id`.
    pub follows_parent: bool,
    /// Whether it is, or is a view of, something that can have no policy.
    pub escapes_policies: bool,
}

impl Relation {
    pub fn is_table(&self) -> bool {
        matches!(self.kind.as_str(), "r" | "p")
    }

    /// Whether it is a table whose rows are not already those of a partitioned parent.
    pub fn holds_rows(&self) -> bool {
        self.is_table() && !self.is_partition
    }

    pub fn has_tenants_rows(&self) -> bool {
        self.holds_rows() && self.tenant_type.is_some()
    }

    pub fn has_uuid_tenant(&self) -> bool {
        self.tenant_type.as_deref() == Some("uuid")
    }

    /// Its name as `shared_tables` has it.
    fn plain_name(&self) -> String {
        self.name.replace('"', "")
    }

    /// Whether it holds no tenant's data, and so stays where it is in a move to or from a pool.
    pub fn is_shared(&self, shared_tables: &[String]) -> bool {
        let holds_tenants_data = self.tenant_type.is_some() || self.refers_to_tenants;
        !holds_tenants_data && shared_tables.contains(&self.plain_name())
    }

    pub fn unprotected(&self, shared_tables: &[String]) -> Option<Unprotected> {
        if !self.holds_rows() || self.tenant_type.is_some() || self.is_shared(shared_tables) {
            return None;
        }
        Some(Unprotected { table: self.plain_name(), refers_to_tenants: self.refers_to_tenants })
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
    let query = sqlx::query_as(sql).bind(&place.schema).bind(&place.user).bind(MAINTENANCE);
    query.fetch_all(db).await.doing("cannot list the tables")
}

/// The tables that have a `tenant_id`.
pub async fn tenant_tables(db: &mut PgConnection, place: &Place) -> Result<Vec<Relation>, Failure> {
    let mut tables = relations(db, place).await?;
    tables.retain(Relation::has_tenants_rows);
    Ok(tables)
}

/// An obstacle for each table that was made by hand, under another role than the migrations'. We
/// can neither block nor read it. In a pool, only one with a `tenant_id` is in the way.
pub async fn tables_of_others(
    db: &mut PgConnection,
    place: &Place,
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
    let query = sqlx::query_as::<_, (String, String)>(sql).bind(&place.schema);
    let query = query.bind(place.is_bridge()).bind(place.is_pool());
    let tables = query.fetch_all(db).await.doing("cannot list the tables")?;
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
    pub child: i64,
    pub child_columns: String,
    pub parent: i64,
    pub parent_columns: String,
    /// Whether its rows are deleted or changed along with the rows that they refer to.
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
    sqlx::query_as(sql).fetch_all(db).await.doing("cannot list the foreign keys")
}

/// The columns of `table` that a migration fills alike in every place: all but times and random
/// values.
pub async fn repeatable_columns(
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
    sqlx::query_scalar(sql).bind(table).fetch_all(db).await.doing("cannot list the columns")
}

/// The materialized views that hold rows, each after those that it reads.
pub async fn filled_views(db: &mut PgConnection) -> Result<Vec<String>, Failure> {
    let sql = "SELECT oid::regclass::text FROM pg_class
               WHERE relkind = 'm' AND relispopulated AND relowner = current_user::text::regrole
               ORDER BY oid";
    sqlx::query_scalar(sql).fetch_all(db).await.doing("cannot list the views")
}

pub async fn exists(db: &mut PgConnection, table: &str) -> Result<bool, Failure> {
    let query = sqlx::query_scalar("SELECT to_regclass($1) IS NOT NULL").bind(table);
    query.fetch_one(db).await.doing("cannot list the tables")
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
