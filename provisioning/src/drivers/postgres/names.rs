//! The names of an instance's database, schema and roles.
//!
//! The names are derived from ids, never from text that a person has typed. Each role also gets a
//! comment, called its *marker*, which proves that this installation created the role.

use std::fmt;

use foundation::secrets::sha256;
use tenants::Placement;
use url::Url;
use uuid::Uuid;

use crate::{ResourceId, Values};

pub const DEFAULT_PORT: u16 = 5432;

/// The parameters of the server's URL that belong to Tenantry's own login. The application's URL
/// must not inherit them.
const PRIVATE_PARAMETERS: [&str; 8] =
    ["user", "password", "dbname", "options", "sslcert", "sslkey", "ssl-cert", "ssl-key"];

/// Identifies one configured resource of one installation, since several may share a server.
#[derive(Clone)]
pub struct Namespace {
    /// The start of the marker of each of the resource's roles.
    pub marker: String,
    /// The name of the database that holds the resource's bridges, and of the role that owns it. A
    /// bridge is one tenant's schema.
    pub bridge_database: String,
}

impl Namespace {
    pub fn new(installation: Uuid, resource: &str) -> Self {
        let marker = format!("tenantry {installation} {resource} ");
        let bridge_database = format!("tenantry_bridges_{}", hex::encode(&sha256(&marker)[..12]));
        Self { marker, bridge_database }
    }

    /// The names of the instance with this id.
    pub fn names(&self, id: ResourceId, placement: Placement) -> DatabaseNames {
        let user = format!("tenantry_{}", id.0.simple());
        let owner = format!("{user}_owner");
        let marker = format!("{}{id} {placement}", self.marker);
        match placement {
            Placement::Bridge => DatabaseNames {
                id,
                placement,
                database: self.bridge_database.clone(),
                database_owner: self.bridge_database.clone(),
                schema: user.clone(),
                owner,
                user,
                marker,
            },
            Placement::Pool | Placement::Silo => DatabaseNames {
                id,
                placement,
                database: user.clone(),
                database_owner: owner.clone(),
                schema: "public".to_owned(),
                owner,
                user,
                marker,
            },
        }
    }

    /// The names of the instance that a role belongs to, if the role's comment is one of this
    /// resource's markers.
    pub fn parse_marker(&self, comment: &str) -> Option<DatabaseNames> {
        let (id, placement) = comment.strip_prefix(&self.marker)?.split_once(' ')?;
        Some(self.names(id.parse().ok()?, placement.parse().ok()?))
    }
}

/// Where one instance is on its server.
///
/// Every name is lower-case ASCII of at most 47 bytes, so none needs quoting.
pub struct DatabaseNames {
    pub id: ResourceId,
    pub placement: Placement,
    pub database: String,
    /// The role that owns the database. It is the same as `owner`, except for a bridge.
    pub database_owner: String,
    pub schema: String,
    /// The role that owns the tables.
    pub owner: String,
    /// The role that the application logs in as.
    pub user: String,
    /// The comment on the roles `owner` and `user`.
    pub marker: String,
}

impl DatabaseNames {
    pub fn is_pool(&self) -> bool {
        self.placement == Placement::Pool
    }

    pub fn is_bridge(&self) -> bool {
        self.placement == Placement::Bridge
    }

    /// The instance's one secret: the `url` that the application connects with. It keeps the
    /// options of the server's URL, such as `sslmode`, but none of Tenantry's credentials.
    pub fn secrets(&self, server: &Url, password: &str) -> Values {
        let mut url = server.clone();
        url.set_path(&self.database);
        // These fail only for a URL without a host, which the config's check rejects.
        url.set_username(&self.user).ok();
        url.set_password(Some(password)).ok();

        url.set_query(None);
        for (name, value) in server.query_pairs() {
            if !PRIVATE_PARAMETERS.contains(&name.as_ref()) {
                url.query_pairs_mut().append_pair(&name, &value);
            }
        }
        Values::from_iter([("url".to_owned(), url.as_str().into())])
    }

    pub fn outputs(&self, server: &Url) -> Values {
        let outputs = [
            ("host", server.host_str().into()),
            ("port", server.port().unwrap_or(DEFAULT_PORT).into()),
            ("database", self.database.as_str().into()),
            ("schema", self.schema.as_str().into()),
            ("user", self.user.as_str().into()),
        ];
        outputs.into_iter().map(|(name, value)| (name.to_owned(), value)).collect()
    }
}

impl fmt::Display for DatabaseNames {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_bridge() {
            write!(f, "the schema {} in ", self.schema)?;
        }
        write!(f, "the database {}", self.database)
    }
}
