//! The names of an instance's database, schema and roles. They come from ids, never from people.

use std::fmt;

use foundation::secrets::sha256;
use tenants::Placement;
use url::Url;
use uuid::Uuid;

use crate::{ResourceId, Values};

pub const DEFAULT_PORT: u16 = 5432;

/// One configured resource of one installation. Several may share a server.
#[derive(Clone)]
pub struct Maker {
    /// How the comment on each of its roles begins, which is the proof that the role is ours.
    pub mark: String,
    /// The database that holds its bridge schemas, and the role that owns it.
    pub bridges: String,
}

impl Maker {
    pub fn new(installation: Uuid, resource: &str) -> Self {
        let mark = format!("tenantry {installation} {resource} ");
        Self { bridges: format!("tenantry_bridges_{}", hex::encode(&sha256(&mark)[..12])), mark }
    }

    pub fn place(&self, id: ResourceId, placement: Placement) -> Place {
        let user = format!("tenantry_{}", id.0.simple());
        let owner = format!("{user}_owner");
        let (database, database_owner, schema) = match placement {
            Placement::Bridge => (self.bridges.clone(), self.bridges.clone(), user.clone()),
            Placement::Pool | Placement::Silo => (user.clone(), owner.clone(), "public".to_owned()),
        };
        let mark = format!("{}{id} {placement}", self.mark);
        Place { id, placement, database, database_owner, schema, owner, user, mark }
    }

    /// The place that a role's comment stands for.
    pub fn place_marked(&self, comment: &str) -> Option<Place> {
        let (id, placement) = comment.strip_prefix(&self.mark)?.split_once(' ')?;
        Some(self.place(id.parse().ok()?, placement.parse().ok()?))
    }
}

/// Every name is lower-case ASCII and at most 47 bytes, so none needs quoting.
pub struct Place {
    pub id: ResourceId,
    pub placement: Placement,
    pub database: String,
    pub database_owner: String,
    pub schema: String,
    pub owner: String,
    /// The role that the application logs in as.
    pub user: String,
    pub mark: String,
}

impl Place {
    pub fn is_pool(&self) -> bool {
        self.placement == Placement::Pool
    }

    pub fn is_bridge(&self) -> bool {
        self.placement == Placement::Bridge
    }

    /// The URL keeps the server's options, but none of our credentials.
    pub fn secrets(&self, server: &Url, password: &str) -> Values {
        let mut url = server.clone();
        url.set_path(&self.database);
        url.set_username(&self.user).and(url.set_password(Some(password))).ok();
        url.set_query(None);
        let ours =
            ["user", "password", "dbname", "options", "sslcert", "sslkey", "ssl-cert", "ssl-key"];
        for (name, value) in server.query_pairs().filter(|(name, _)| !ours.contains(&name.as_ref()))
        {
            url.query_pairs_mut().append_pair(&name, &value);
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

impl fmt::Display for Place {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if self.is_bridge() {
            write!(f, "the schema {} in ", self.schema)?;
        }
        write!(f, "the database {}", self.database)
    }
}
