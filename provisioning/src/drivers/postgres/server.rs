//! Creates and drops the roles, databases and schemas of a resource's instances.
//!
//! Each role that Tenantry creates has a comment, called its *marker*, that names the installation
//! and the instance. Tenantry reuses or drops only a role with the right marker, and only a
//! database that such a role owns.
//!
//! A *bridge* is one tenant's schema. All of a resource's bridges are in one database.

use std::num::NonZeroU32;
use std::time::Duration;

use aws_lc_rs::{hmac, pbkdf2};
use base64::prelude::{BASE64_STANDARD, Engine};
use foundation::outbox::Failure;
use foundation::secrets::{random_bytes, sha256};
use sqlx::postgres::PgConnectOptions;
use sqlx::{ConnectOptions, Connection, PgConnection};
use url::Url;

use super::names::{DatabaseNames, Namespace};
use super::run;
use crate::drivers::sql::{SqlContext, literal, quote};

const CONNECT_TIMEOUT: Duration = Duration::from_secs(15);
/// The name of the lock for statements such as `GRANT`. Those fail if two of them update the same
/// catalog row at once.
const CATALOG_LOCK: &str = "catalog";

/// A connection to the server as the role in the resource's `url`.
pub struct Server {
    db: PgConnection,
    options: PgConnectOptions,
    namespace: Namespace,
}

/// How much of an instance exists. A crash can interrupt its creation or its removal at any point.
pub struct InstanceState {
    /// Whether its database, and for a bridge also its schema, exists and can hold data.
    pub has_data: bool,
    /// Whether it can hold data, and also has the application's role.
    pub is_complete: bool,
    /// Whether any of its roles exists. Roles are created first and dropped last, so this is true
    /// as long as any part of the instance exists.
    pub has_roles: bool,
}

/// Whether a role or a database exists, and whether it is the one that Tenantry created.
#[derive(Clone, Copy, PartialEq)]
enum ObjectStatus {
    Missing,
    Ours,
    /// Someone else has created an object with the same name.
    Foreign,
}

impl ObjectStatus {
    /// Converts the result of a query that returns "is it ours?" if the object exists.
    fn from_row(is_ours: Option<bool>) -> Self {
        match is_ours {
            None => Self::Missing,
            Some(true) => Self::Ours,
            Some(false) => Self::Foreign,
        }
    }
}

async fn connect(options: &PgConnectOptions) -> Result<PgConnection, Failure> {
    let connecting = tokio::time::timeout(CONNECT_TIMEOUT, options.connect()).await;
    connecting
        .map_err(|_| Failure::transient("PostgreSQL does not answer"))?
        .sql_context("cannot connect")
}

impl Server {
    pub async fn connect(url: &Url, namespace: &Namespace) -> Result<Self, Failure> {
        let options =
            PgConnectOptions::from_url(url).sql_context("its url")?.disable_statement_logging();
        let options =
            options.application_name("tenantry").options([("client_min_messages", "error")]);
        Ok(Self { db: connect(&options).await?, options, namespace: namespace.clone() })
    }

    /// Takes an advisory lock, and holds it until [`Self::unlock`] or until this connection ends.
    pub async fn lock(&mut self, name: &str) -> Result<(), Failure> {
        self.call_lock_function("pg_advisory_lock", name).await
    }

    /// Like [`Self::lock`], but returns false at once if another connection holds the lock.
    pub async fn try_lock(&mut self, name: &str) -> Result<bool, Failure> {
        let sql = "SELECT pg_try_advisory_lock(hashtextextended('tenantry driver ' || $1, 0))";
        sqlx::query_scalar(sql).bind(name).fetch_one(&mut self.db).await.sql_context("cannot lock")
    }

    async fn unlock(&mut self, name: &str) -> Result<(), Failure> {
        self.call_lock_function("pg_advisory_unlock", name).await
    }

    async fn call_lock_function(&mut self, function: &str, name: &str) -> Result<(), Failure> {
        let name = literal(&format!("tenantry driver {name}"));
        run(&mut self.db, format!("SELECT {function}(hashtextextended({name}, 0))"), "cannot lock")
            .await
    }

    /// Opens a new connection to `database`, and switches to `role`. The role `NONE` keeps the role
    /// of the resource's `url`.
    async fn connect_as(&self, database: &str, role: &str) -> Result<PgConnection, Failure> {
        let mut db = connect(&self.options.clone().database(database)).await?;
        run(&mut db, format!("SET ROLE {role}"), "cannot take the owner's role").await?;
        Ok(db)
    }

    /// Opens a connection as the owner of the instance's tables.
    ///
    /// The setting `tenantry.maintenance` exempts the connection from a pool's tenant policy and
    /// write blocks. The output formats are fixed, so that a value has the same text, and so the
    /// same checksum, in every instance.
    pub async fn connect_as_owner(&self, names: &DatabaseNames) -> Result<PgConnection, Failure> {
        let mut db = self.connect_as(&names.database, &names.owner).await?;
        let settings = format!(
            "SET search_path = {}, public; SET tenantry.maintenance = on;
             SET extra_float_digits = 3; SET IntervalStyle = postgres; SET bytea_output = hex;
             SELECT set_config(name, '0', false) FROM pg_settings
             WHERE name IN ('statement_timeout', 'transaction_timeout')",
            names.schema
        );
        run(&mut db, settings, "cannot set the session up").await?;
        Ok(db)
    }

    /// A role is ours if its comment is `marker`.
    async fn role_status(&mut self, role: &str, marker: &str) -> Result<ObjectStatus, Failure> {
        let sql = "SELECT shobj_description(oid, 'pg_authid') IS NOT DISTINCT FROM $2
                   FROM pg_roles WHERE rolname = $1";
        let is_ours = sqlx::query_scalar(sql)
            .bind(role)
            .bind(marker)
            .fetch_optional(&mut self.db)
            .await
            .sql_context("cannot read the roles")?;
        Ok(ObjectStatus::from_row(is_ours))
    }

    /// A database is ours if the expected role owns it.
    async fn database_status(&mut self, names: &DatabaseNames) -> Result<ObjectStatus, Failure> {
        let sql = "SELECT pg_get_userbyid(datdba) = $2 FROM pg_database WHERE datname = $1";
        let is_ours = sqlx::query_scalar(sql)
            .bind(&names.database)
            .bind(&names.database_owner)
            .fetch_optional(&mut self.db)
            .await
            .sql_context("cannot read the databases")?;
        Ok(ObjectStatus::from_row(is_ours))
    }

    /// False for a database whose creation or removal was interrupted.
    ///
    /// It is true for a database to which an operator has disallowed connections. Connecting then
    /// fails with an error, which is safer than treating that database as empty.
    async fn is_fully_created(&mut self, database: &str) -> Result<bool, Failure> {
        // `create` sets `datacl` when it first allows connections. PostgreSQL gives a half-dropped
        // database the connection limit -2.
        let sql = "SELECT (datallowconn OR datacl IS NOT NULL) AND datconnlimit <> -2
                   FROM pg_database WHERE datname = $1";
        let found = sqlx::query_scalar(sql).bind(database).fetch_optional(&mut self.db).await;
        Ok(found.sql_context("cannot read the databases")?.unwrap_or(false))
    }

    async fn ensure_role(&mut self, role: &str, marker: &str) -> Result<(), Failure> {
        match self.role_status(role, marker).await? {
            ObjectStatus::Ours => Ok(()),
            ObjectStatus::Foreign => Err(not_ours(&format!("the role {role}"))),
            ObjectStatus::Missing => self.create_role(role, marker).await,
        }
    }

    /// Creates a role with its marker, and grants it to Tenantry's own role.
    async fn create_role(&mut self, role: &str, marker: &str) -> Result<(), Failure> {
        let sql = "SELECT current_user::text, current_setting('server_version_num')::int";
        let (current_user, version): (String, i32) = sqlx::query_as(sql)
            .fetch_one(&mut self.db)
            .await
            .sql_context("cannot read the version")?;

        // The grant lets Tenantry act as the role, which creating it does not. From PostgreSQL 16
        // on, dropping a role needs the admin option, and its creator gets that automatically. On
        // older servers it is granted here, so that the role can be dropped after an upgrade.
        let option = if version < 160_000 { "WITH ADMIN OPTION" } else { "" };
        // The grantee is given by name, because `TO CURRENT_USER` crashes some Supabase servers.
        let sql = format!(
            "CREATE ROLE {role}; COMMENT ON ROLE {role} IS {}; GRANT {role} TO {} {option}",
            literal(marker),
            quote(&current_user)
        );
        run(&mut self.db, sql, "cannot create a role").await
    }

    /// Creates whichever parts of the instance are missing, and sets the application's password.
    pub async fn create(&mut self, names: &DatabaseNames, password: &str) -> Result<(), Failure> {
        self.lock(CATALOG_LOCK).await?;
        self.ensure_role(&names.owner, &names.marker).await?;
        self.ensure_role(&names.user, &names.marker).await?;
        if names.is_bridge() {
            self.ensure_role(&names.database_owner, &self.namespace.marker.clone()).await?;
        }
        self.ensure_database(names).await?;
        self.grant_access(names, password).await?;
        self.ensure_schema(names).await?;
        self.unlock(CATALOG_LOCK).await
    }

    /// A new database allows no connections, because every role could connect to it until
    /// [`Self::grant_access`] has run.
    async fn ensure_database(&mut self, names: &DatabaseNames) -> Result<(), Failure> {
        let DatabaseNames { database, database_owner, .. } = names;
        match self.database_status(names).await? {
            ObjectStatus::Ours => Ok(()),
            ObjectStatus::Foreign => Err(not_ours(&format!("the database {database}"))),
            ObjectStatus::Missing => {
                let sql = format!(
                    "CREATE DATABASE {database} OWNER {database_owner} ALLOW_CONNECTIONS false"
                );
                run(&mut self.db, sql, "cannot create the database").await
            }
        }
    }

    /// Lets the application log in, and keeps other roles out of the database.
    async fn grant_access(&mut self, names: &DatabaseNames, password: &str) -> Result<(), Failure> {
        let DatabaseNames { database, database_owner, schema, owner, user, .. } = names;
        let sql = format!(
            "ALTER ROLE {user} LOGIN PASSWORD '{}';
             ALTER ROLE {user} SET search_path = {schema}, public;
             ALTER DATABASE {database} ALLOW_CONNECTIONS true;
             SET LOCAL ROLE {database_owner};
             REVOKE ALL ON DATABASE {database} FROM PUBLIC;
             GRANT CONNECT, TEMPORARY ON DATABASE {database} TO {user}, {owner}, SESSION_USER",
            scram_verifier(password)
        );
        run(&mut self.db, sql, "cannot grant access").await
    }

    /// Makes sure that the owner has a schema in which it can create tables.
    async fn ensure_schema(&mut self, names: &DatabaseNames) -> Result<(), Failure> {
        let DatabaseNames { database, database_owner, schema, owner, .. } = names;
        let mut db = self.connect_as(database, "NONE").await?;
        if names.is_bridge() {
            let sql = format!(
                "SET LOCAL ROLE {database_owner};
                 GRANT CREATE ON DATABASE {database} TO SESSION_USER;
                 SET LOCAL ROLE NONE; CREATE SCHEMA IF NOT EXISTS {schema} AUTHORIZATION {owner}"
            );
            run(&mut db, sql, "cannot create the schema").await
        } else {
            // On Azure, the schema `public` does not belong to the database's owner.
            let sql = format!(
                "DO $$ BEGIN IF NOT has_schema_privilege('{owner}', 'public', 'CREATE') THEN
                     GRANT USAGE, CREATE ON SCHEMA public TO {owner} WITH GRANT OPTION;
                 END IF; END $$"
            );
            run(&mut db, sql, "cannot open the schema").await
        }
    }

    /// Installs the config's `extensions` as the database's owner. A bridge's migrations cannot do
    /// that, because an extension belongs to the whole database.
    pub async fn install_extensions(
        &mut self,
        names: &DatabaseNames,
        extensions: &[String],
    ) -> Result<(), Failure> {
        for name in extensions {
            self.lock(CATALOG_LOCK).await?;
            let mut db = self.connect_as(&names.database, &names.database_owner).await?;
            let sql =
                format!("CREATE EXTENSION IF NOT EXISTS {} SCHEMA public CASCADE", quote(name));
            run(&mut db, sql, &format!("the extension {name}")).await?;
            self.unlock(CATALOG_LOCK).await?;
        }
        Ok(())
    }

    pub async fn state(&mut self, names: &DatabaseNames) -> Result<InstanceState, Failure> {
        let has_owner = self.role_status(&names.owner, &names.marker).await? == ObjectStatus::Ours;
        let has_user = self.role_status(&names.user, &names.marker).await? == ObjectStatus::Ours;
        // A role cannot be dropped while it owns anything. So if the owner is gone, so is the data.
        let mut has_data = has_owner && self.database_status(names).await? == ObjectStatus::Ours;
        if has_data {
            has_data = self.is_fully_created(&names.database).await?;
        }
        if has_data && names.is_bridge() {
            let mut db = self.connect_as(&names.database, "NONE").await?;
            let schema =
                sqlx::query_scalar("SELECT to_regnamespace($1) IS NOT NULL").bind(&names.schema);
            has_data = schema.fetch_one(&mut db).await.sql_context("cannot read the schemas")?;
        }
        Ok(InstanceState {
            has_data,
            is_complete: has_data && has_user,
            has_roles: has_owner || has_user,
        })
    }

    /// Drops whichever parts of the instance exist.
    pub async fn destroy(&mut self, names: &DatabaseNames) -> Result<(), Failure> {
        self.lock(CATALOG_LOCK).await?;
        let mut roles = Vec::new();
        for role in [&names.user, &names.owner] {
            if self.role_status(role, &names.marker).await? == ObjectStatus::Ours {
                roles.push(role.as_str());
            }
        }
        if roles.contains(&names.user.as_str()) {
            self.disconnect_user(&names.user).await?;
        }

        let has_database = self.database_status(names).await? == ObjectStatus::Ours;
        if has_database && names.is_bridge() {
            self.drop_bridge_schema(names, &roles).await?;
        } else if has_database && roles.contains(&names.owner.as_str()) {
            self.drop_database(names).await?;
        }
        for role in roles {
            self.drop_role(role).await?;
        }

        // After the last bridge, the shared database and its owner are dropped too.
        let namespace_marker = self.namespace.marker.clone();
        if names.is_bridge()
            && !self.list_instances().await?.iter().any(DatabaseNames::is_bridge)
            && self.role_status(&names.database_owner, &namespace_marker).await?
                == ObjectStatus::Ours
        {
            if has_database {
                self.drop_database(names).await?;
            }
            self.drop_role(&names.database_owner).await?;
        }
        self.unlock(CATALOG_LOCK).await
    }

    /// Stops the application's role from logging in, and ends its connections.
    async fn disconnect_user(&mut self, user: &str) -> Result<(), Failure> {
        run(&mut self.db, format!("ALTER ROLE {user} NOLOGIN"), "cannot lock the role out").await?;
        let sql = format!(
            "SET LOCAL ROLE {user};
                 SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = '{user}'"
        );
        run(&mut self.db, sql, "cannot end the role's connections").await
    }

    async fn drop_role(&mut self, role: &str) -> Result<(), Failure> {
        run(&mut self.db, format!("DROP ROLE {role}"), "cannot drop a role").await
    }

    /// Drops everything that the bridge's `roles` own in the shared database.
    async fn drop_bridge_schema(
        &mut self,
        names: &DatabaseNames,
        roles: &[&str],
    ) -> Result<(), Failure> {
        let DatabaseNames { database, database_owner, .. } = names;
        let open = format!("ALTER DATABASE {database} ALLOW_CONNECTIONS true");
        run(&mut self.db, open, "cannot open the database").await?;
        let mut db = self.connect_as(database, "NONE").await?;
        for role in roles.iter().rev() {
            let sql = format!(
                "SET LOCAL ROLE {database_owner}; REVOKE ALL ON DATABASE {database} FROM {role};
                 SET LOCAL ROLE {role}; DROP OWNED BY {role} CASCADE"
            );
            run(&mut db, sql, "cannot drop the schema").await?;
        }
        db.close().await.sql_context("cannot disconnect")
    }

    async fn drop_database(&mut self, names: &DatabaseNames) -> Result<(), Failure> {
        // Without a superuser, `WITH (FORCE)` fails while autovacuum is running in the database.
        // The plain statement stops autovacuum by itself.
        let plain = format!("DROP DATABASE {}", names.database);
        if run(&mut self.db, format!("{plain} WITH (FORCE)"), "").await.is_err() {
            run(&mut self.db, plain, "cannot drop the database").await?;
        }
        Ok(())
    }

    /// Every instance of this resource that still has a role.
    pub async fn list_instances(&mut self) -> Result<Vec<DatabaseNames>, Failure> {
        let sql = "SELECT DISTINCT description FROM pg_shdescription
                   WHERE classoid = 'pg_authid'::regclass AND starts_with(description, $1)";
        let comments = sqlx::query_scalar::<_, String>(sql)
            .bind(&self.namespace.marker)
            .fetch_all(&mut self.db);
        let comments = comments.await.sql_context("cannot read the roles")?;
        Ok(comments.iter().filter_map(|comment| self.namespace.parse_marker(comment)).collect())
    }
}

fn not_ours(what: &str) -> Failure {
    Failure::permanent(format!("{what} exists and was not made for this resource"))
}

/// Hashes a password into the form that PostgreSQL stores (RFC 5803). Sending that form keeps the
/// password itself out of the server's log.
fn scram_verifier(password: &str) -> String {
    const ROUNDS: NonZeroU32 = NonZeroU32::new(4096).unwrap();
    let salt = random_bytes::<16>();
    let mut salted = [0; 32];
    pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, ROUNDS, &salt, password.as_bytes(), &mut salted);

    let key = |name: &str| hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &salted), name.as_bytes());
    let stored_key = BASE64_STANDARD.encode(sha256(key("Client Key")));
    let server_key = BASE64_STANDARD.encode(key("Server Key"));
    let salt = BASE64_STANDARD.encode(salt);
    format!("SCRAM-SHA-256${ROUNDS}:{salt}${stored_key}:{server_key}")
}
