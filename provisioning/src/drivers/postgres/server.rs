//! Roles, databases and schemas. We adopt and drop only what a role with our mark owns.

use std::num::NonZeroU32;
use std::time::Duration;

use aws_lc_rs::{hmac, pbkdf2};
use base64::prelude::{BASE64_STANDARD, Engine};
use foundation::outbox::Failure;
use foundation::secrets::{random_bytes, sha256};
use sqlx::postgres::PgConnectOptions;
use sqlx::{ConnectOptions, Connection, PgConnection};
use url::Url;

use super::place::{Maker, Place};
use super::run;
use crate::drivers::sql::{Doing, literal, quote};

const CONNECT_WITHIN: Duration = Duration::from_secs(15);
/// Parallel GRANTs and the like fail on a concurrent catalog update, so they take turns.
const CATALOG: &str = "catalog";

pub struct Server {
    db: PgConnection,
    options: PgConnectOptions,
    maker: Maker,
}

pub struct State {
    pub has_data: bool,
    /// Whether it has the application's role too.
    pub is_whole: bool,
    pub has_remains: bool,
}

async fn connect(options: &PgConnectOptions) -> Result<PgConnection, Failure> {
    let connecting = tokio::time::timeout(CONNECT_WITHIN, options.connect()).await;
    connecting
        .map_err(|_| Failure::transient("PostgreSQL does not answer"))?
        .doing("cannot connect")
}

impl Server {
    pub async fn connect(url: &Url, maker: &Maker) -> Result<Self, Failure> {
        let options = PgConnectOptions::from_url(url).doing("its url")?.disable_statement_logging();
        let options =
            options.application_name("tenantry").options([("client_min_messages", "error")]);
        Ok(Self { db: connect(&options).await?, options, maker: maker.clone() })
    }

    /// Holds a lock until [`Self::unlock`], or until this connection ends.
    pub async fn lock(&mut self, name: &str) -> Result<(), Failure> {
        self.advisory("pg_advisory_lock", name).await
    }

    /// Gives false if another connection to the same server has the lock.
    pub async fn try_lock(&mut self, name: &str) -> Result<bool, Failure> {
        let sql = "SELECT pg_try_advisory_lock(hashtextextended('tenantry driver ' || $1, 0))";
        sqlx::query_scalar(sql).bind(name).fetch_one(&mut self.db).await.doing("cannot lock")
    }

    async fn unlock(&mut self, name: &str) -> Result<(), Failure> {
        self.advisory("pg_advisory_unlock", name).await
    }

    async fn advisory(&mut self, function: &str, name: &str) -> Result<(), Failure> {
        let name = literal(&format!("tenantry driver {name}"));
        run(&mut self.db, format!("SELECT {function}(hashtextextended({name}, 0))"), "cannot lock")
            .await
    }

    async fn connect_as(&self, database: &str, role: &str) -> Result<PgConnection, Failure> {
        let mut db = connect(&self.options.clone().database(database)).await?;
        run(&mut db, format!("SET ROLE {role}"), "cannot take the owner's role").await?;
        Ok(db)
    }

    /// A connection as the place's owner, whom a pool's tenant policy and write blocks let through.
    /// Values have the same text in every such connection, so that checksums can be compared.
    pub async fn enter(&self, place: &Place) -> Result<PgConnection, Failure> {
        let mut db = self.connect_as(&place.database, &place.owner).await?;
        let settings = format!(
            "SET search_path = {}, public; SET tenantry.maintenance = on;
             SET extra_float_digits = 3; SET IntervalStyle = postgres; SET bytea_output = hex;
             SELECT set_config(name, '0', false) FROM pg_settings
             WHERE name IN ('statement_timeout', 'transaction_timeout')",
            place.schema
        );
        run(&mut db, settings, "cannot set the session up").await.map(|()| db)
    }

    /// Whether the role exists with this mark: `None` if it does not exist at all.
    async fn has_mark(&mut self, role: &str, mark: &str) -> Result<Option<bool>, Failure> {
        let sql = "SELECT shobj_description(oid, 'pg_authid') IS NOT DISTINCT FROM $2
                   FROM pg_roles WHERE rolname = $1";
        let found = sqlx::query_scalar(sql).bind(role).bind(mark).fetch_optional(&mut self.db);
        found.await.doing("cannot read the roles")
    }

    /// Whether the place's database is ours: `None` if it does not exist.
    async fn owns_database(&mut self, place: &Place) -> Result<Option<bool>, Failure> {
        let sql = "SELECT pg_get_userbyid(datdba) = $2 FROM pg_database WHERE datname = $1";
        let found = sqlx::query_scalar(sql).bind(&place.database).bind(&place.database_owner);
        found.fetch_optional(&mut self.db).await.doing("cannot read the databases")
    }

    /// False for a database whose creation or removal was cut short. One that an operator has
    /// closed counts as open, so that we fail to connect instead of taking it for empty.
    async fn is_open(&mut self, database: &str) -> Result<bool, Failure> {
        // `create` sets the privileges when it allows connections. A dropped one has the limit -2.
        let sql = "SELECT (datallowconn OR datacl IS NOT NULL) AND datconnlimit <> -2
                   FROM pg_database WHERE datname = $1";
        let found = sqlx::query_scalar(sql).bind(database).fetch_optional(&mut self.db).await;
        Ok(found.doing("cannot read the databases")?.unwrap_or(false))
    }

    async fn ensure_role(&mut self, role: &str, mark: &str) -> Result<(), Failure> {
        match self.has_mark(role, mark).await? {
            Some(true) => Ok(()),
            Some(false) => Err(not_ours(&format!("the role {role}"))),
            // Since PostgreSQL 16, creating a role does not let us act as it; a grant does. And
            // dropping it needs the admin option, which a role made before an upgrade must bring.
            None => {
                let sql = "SELECT current_user::text, current_setting('server_version_num')::int";
                let found = sqlx::query_as(sql).fetch_one(&mut self.db).await;
                let (us, version): (String, i32) = found.doing("cannot read the version")?;
                let option = if version < 160_000 { "WITH ADMIN OPTION" } else { "" };
                // By name: `TO CURRENT_USER` crashes some of Supabase's servers.
                let sql = format!(
                    "CREATE ROLE {role}; COMMENT ON ROLE {role} IS {}; GRANT {role} TO {} {option}",
                    literal(mark),
                    quote(&us)
                );
                run(&mut self.db, sql, "cannot create a role").await
            }
        }
    }

    pub async fn create(&mut self, place: &Place, password: &str) -> Result<(), Failure> {
        let Place { database, database_owner, schema, owner, user, mark, .. } = place;
        self.lock(CATALOG).await?;
        self.ensure_role(owner, mark).await?;
        self.ensure_role(user, mark).await?;
        if place.is_bridge() {
            self.ensure_role(database_owner, &self.maker.mark.clone()).await?;
        }
        match self.owns_database(place).await? {
            Some(true) => {}
            Some(false) => return Err(not_ours(&format!("the database {database}"))),
            None => {
                let sql = format!(
                    "CREATE DATABASE {database} OWNER {database_owner} ALLOW_CONNECTIONS false"
                );
                run(&mut self.db, sql, "cannot create the database").await?;
            }
        }
        let access = format!(
            "ALTER ROLE {user} LOGIN PASSWORD '{}';
             ALTER ROLE {user} SET search_path = {schema}, public;
             ALTER DATABASE {database} ALLOW_CONNECTIONS true;
             SET LOCAL ROLE {database_owner};
             REVOKE ALL ON DATABASE {database} FROM PUBLIC;
             GRANT CONNECT, TEMPORARY ON DATABASE {database} TO {user}, {owner}, SESSION_USER",
            scram_verifier(password)
        );
        run(&mut self.db, access, "cannot grant access").await?;
        if place.is_bridge() {
            let mut db = self.connect_as(database, "NONE").await?;
            let sql = format!(
                "SET LOCAL ROLE {database_owner};
                 GRANT CREATE ON DATABASE {database} TO SESSION_USER;
                 SET LOCAL ROLE NONE; CREATE SCHEMA IF NOT EXISTS {schema} AUTHORIZATION {owner}"
            );
            run(&mut db, sql, "cannot create the schema").await?;
        } else {
            // On Azure, `public` is not the database owner's.
            let sql = format!(
                "DO $$ BEGIN IF NOT has_schema_privilege('{owner}', 'public', 'CREATE') THEN
                     GRANT USAGE, CREATE ON SCHEMA public TO {owner} WITH GRANT OPTION;
                 END IF; END $$"
            );
            run(&mut self.connect_as(database, "NONE").await?, sql, "cannot open the schema")
                .await?;
        }
        self.unlock(CATALOG).await
    }

    /// An extension belongs to a database, so no one bridge's migration can install it.
    pub async fn install_extensions(
        &mut self,
        place: &Place,
        names: &[String],
    ) -> Result<(), Failure> {
        for name in names {
            self.lock(CATALOG).await?;
            let mut db = self.connect_as(&place.database, &place.database_owner).await?;
            let sql =
                format!("CREATE EXTENSION IF NOT EXISTS {} SCHEMA public CASCADE", quote(name));
            run(&mut db, sql, &format!("the extension {name}")).await?;
            self.unlock(CATALOG).await?;
        }
        Ok(())
    }

    pub async fn state(&mut self, place: &Place) -> Result<State, Failure> {
        let has_owner = self.has_mark(&place.owner, &place.mark).await? == Some(true);
        let has_user = self.has_mark(&place.user, &place.mark).await? == Some(true);
        // A role cannot be dropped while it owns anything, so without an owner nothing is left.
        let mut has_data = has_owner && self.owns_database(place).await? == Some(true);
        if has_data {
            has_data = self.is_open(&place.database).await?;
        }
        if has_data && place.is_bridge() {
            let mut db = self.connect_as(&place.database, "NONE").await?;
            let schema =
                sqlx::query_scalar("SELECT to_regnamespace($1) IS NOT NULL").bind(&place.schema);
            has_data = schema.fetch_one(&mut db).await.doing("cannot read the schemas")?;
        }
        Ok(State { has_data, is_whole: has_data && has_user, has_remains: has_owner || has_user })
    }

    pub async fn destroy(&mut self, place: &Place) -> Result<(), Failure> {
        self.lock(CATALOG).await?;
        let mut roles = Vec::new();
        for role in [&place.user, &place.owner] {
            roles.extend(
                (self.has_mark(role, &place.mark).await? == Some(true)).then_some(role.as_str()),
            );
        }
        if roles.contains(&place.user.as_str()) {
            let user = &place.user;
            run(&mut self.db, format!("ALTER ROLE {user} NOLOGIN"), "cannot lock the role out")
                .await?;
            let sql = format!(
                "SET LOCAL ROLE {user};
                 SELECT pg_terminate_backend(pid) FROM pg_stat_activity WHERE usename = '{user}'"
            );
            run(&mut self.db, sql, "cannot end the role's connections").await?;
        }
        let has_database = self.owns_database(place).await? == Some(true);
        if has_database && place.is_bridge() {
            self.leave_bridges(place, &roles).await?;
        } else if has_database && roles.contains(&place.owner.as_str()) {
            self.drop_database(place).await?;
        }
        for role in roles {
            run(&mut self.db, format!("DROP ROLE {role}"), "cannot drop a role").await?;
        }
        // The last bridge takes the database with it.
        if place.is_bridge()
            && !self.places().await?.iter().any(Place::is_bridge)
            && self.has_mark(&place.database_owner, &self.maker.mark.clone()).await? == Some(true)
        {
            if has_database {
                self.drop_database(place).await?;
            }
            run(&mut self.db, format!("DROP ROLE {}", place.database_owner), "cannot drop a role")
                .await?;
        }
        self.unlock(CATALOG).await
    }

    async fn leave_bridges(&mut self, place: &Place, roles: &[&str]) -> Result<(), Failure> {
        let Place { database, database_owner, .. } = place;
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
        db.close().await.doing("cannot disconnect")
    }

    async fn drop_database(&mut self, place: &Place) -> Result<(), Failure> {
        // FORCE is refused while autovacuum is at work there; the plain form ends that itself.
        let plain = format!("DROP DATABASE {}", place.database);
        if run(&mut self.db, format!("{plain} WITH (FORCE)"), "").await.is_err() {
            run(&mut self.db, plain, "cannot drop the database").await?;
        }
        Ok(())
    }

    /// Every place that has a role with our mark.
    pub async fn places(&mut self) -> Result<Vec<Place>, Failure> {
        let sql = "SELECT DISTINCT description FROM pg_shdescription
                   WHERE classoid = 'pg_authid'::regclass AND starts_with(description, $1)";
        let comments =
            sqlx::query_scalar::<_, String>(sql).bind(&self.maker.mark).fetch_all(&mut self.db);
        let comments = comments.await.doing("cannot read the roles")?;
        Ok(comments.iter().filter_map(|comment| self.maker.place_marked(comment)).collect())
    }
}

fn not_ours(what: &str) -> Failure {
    Failure::permanent(format!("{what} exists and was not made for this resource"))
}

/// The form that PostgreSQL stores (RFC 5803), so that the password never reaches its log.
fn scram_verifier(password: &str) -> String {
    const ROUNDS: NonZeroU32 = NonZeroU32::new(4096).unwrap();
    let (salt, mut salted) = (random_bytes::<16>(), [0; 32]);
    pbkdf2::derive(pbkdf2::PBKDF2_HMAC_SHA256, ROUNDS, &salt, password.as_bytes(), &mut salted);
    let key = |name: &str| hmac::sign(&hmac::Key::new(hmac::HMAC_SHA256, &salted), name.as_bytes());
    let parts = [salt.to_vec(), sha256(key("Client Key")), key("Server Key").as_ref().to_vec()];
    let [salt, stored_key, server_key] = parts.map(|bytes| BASE64_STANDARD.encode(bytes));
    format!("SCRAM-SHA-256${ROUNDS}:{salt}${stored_key}:{server_key}")
}
