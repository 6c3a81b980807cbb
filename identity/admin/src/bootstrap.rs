//! Identity's part of bootstrap: directories, a key, the first system admin and the clients.

use foundation::db::{Read, Tx};
use foundation::secrets::random_token;
use foundation::{Actor, Context, Email, Error, ErrorCode, Result};
use identity_records::accounts::DirectoryId;
use identity_records::clients::config::ClientConfigs;
use identity_records::clients::settings::ClientSettings;
use identity_records::clients::{API_CLIENT, Client, GrantType, Origin};
use identity_records::{accounts, clients};
use identity_sessions::keys::rotation;
use serde::Serialize;

use crate::clients::delete_client;
use crate::invitations;
use crate::system_admins::{issue_link, require_newcomer};

pub const NO_ADMIN: &str = "name the first system admin with --admin-email";

pub struct BootstrapRequest<'a> {
    pub admin_email: Option<&'a Email>,
    pub clients: &'a ClientConfigs,
    /// Replace the first admin's link while it is unused, even if it has not expired.
    pub new_invitation: bool,
    pub new_api_secret: bool,
}

/// The secrets in it exist nowhere else.
#[derive(Default)]
pub struct BootstrapOutcome {
    pub changes: Vec<String>,
    pub admin_invitation_url: Option<String>,
    pub api_client: Option<ApiCredentials>,
}

#[derive(Serialize)]
pub struct ApiCredentials {
    pub client_id: &'static str,
    pub client_secret: String,
}

/// Makes what is missing. The caller holds the bootstrap lock.
pub async fn apply(
    cx: &Context,
    tx: &mut Tx,
    wanted: &BootstrapRequest<'_>,
) -> Result<BootstrapOutcome> {
    let mut outcome = BootstrapOutcome::default();
    for (id, kind) in [(DirectoryId::SYSTEM, "system"), (DirectoryId::SHARED, "shared")] {
        if accounts::store::insert_directory(tx, id).await? {
            outcome.changes.push(format!("create the {kind} directory"));
        }
    }
    for algorithm in rotation::ensure(cx, tx).await? {
        outcome.changes.push(format!("create an {algorithm} signing key"));
    }
    first_admin(cx, tx, wanted, &mut outcome).await?;
    api_client(tx, wanted, &mut outcome).await?;
    for change in client_changes(tx, wanted.clients).await? {
        match &change {
            ClientChange::Create(client) | ClientChange::Update(client) => {
                clients::store::save(tx, client).await?;
            }
            ClientChange::Remove(id) => delete_client(tx, id).await?,
        }
        outcome.changes.push(change.describe());
    }
    Ok(outcome)
}

/// How the stored clients differ from the config's.
pub async fn client_drift(db: &impl Read, configured: &ClientConfigs) -> Result<Vec<String>> {
    Ok(client_changes(db, configured).await?.iter().map(ClientChange::describe).collect())
}

/// A link with which someone becomes a system admin.
pub async fn invite_admin(cx: &Context, email: &Email) -> Result<String> {
    let mut tx = cx.db.begin().await?;
    let (admin, _) = accounts::store::ensure(&mut tx, DirectoryId::SYSTEM, email).await?;
    require_newcomer(&admin)?;
    let link = issue_link(cx, &mut tx, &Actor::System, &admin).await?;
    tx.commit().await.map(|()| link)
}

/// A link with which a system admin who has lost their login starts afresh.
pub async fn recover_admin(cx: &Context, email: &Email) -> Result<String> {
    let mut tx = cx.db.begin().await?;
    let admin = accounts::store::find(&tx, DirectoryId::SYSTEM, email).await?;
    let admin = admin.ok_or_else(|| Error::not_found(&format!("system admin as {email}")))?;
    let link = issue_link(cx, &mut tx, &Actor::System, &admin).await?;
    tx.commit().await?;
    Ok(link)
}

/// Once an admin has joined, bootstrap never makes or invites another.
async fn first_admin(
    cx: &Context,
    tx: &mut Tx,
    wanted: &BootstrapRequest<'_>,
    outcome: &mut BootstrapOutcome,
) -> Result<()> {
    let first = accounts::store::first_system_admin(tx).await?;
    let Some(email) = wanted.admin_email else {
        return first.map(drop).ok_or_else(|| Error::with_code(ErrorCode::AdminMissing, NO_ADMIN));
    };
    let change = match first {
        None => format!("create the system admin {email}"),
        Some(admin) if admin.email_verified => return Ok(()),
        Some(admin) if admin.label != email.as_str() => {
            accounts::store::delete(tx, admin.id).await?;
            format!("replace the system admin {}, who never signed in, with {email}", admin.label)
        }
        Some(admin)
            if wanted.new_invitation || !invitations::store::is_open_for(tx, admin.id).await? =>
        {
            format!("renew the invitation of the system admin {email}")
        }
        Some(_) => return Ok(()),
    };
    let (admin, _) = accounts::store::ensure(tx, DirectoryId::SYSTEM, email).await?;
    outcome.admin_invitation_url = Some(issue_link(cx, tx, &Actor::System, &admin).await?);
    outcome.changes.push(change);
    Ok(())
}

async fn api_client(
    tx: &mut Tx,
    wanted: &BootstrapRequest<'_>,
    outcome: &mut BootstrapOutcome,
) -> Result<()> {
    let verb = match clients::store::find(tx, API_CLIENT).await? {
        None => "create",
        Some(_) if wanted.new_api_secret => "replace the secret of",
        Some(_) => return Ok(()),
    };
    let client_secret = random_token();
    let grant_types = vec![GrantType::ClientCredentials];
    let settings = ClientSettings { grant_types, ..ClientSettings::default() };
    let client = Client::new(API_CLIENT, Origin::Bootstrap, Some(&client_secret), settings);
    clients::store::save(tx, &client).await?;
    outcome.changes.push(format!("{verb} the API client {API_CLIENT}"));
    outcome.api_client = Some(ApiCredentials { client_id: API_CLIENT, client_secret });
    Ok(())
}

enum ClientChange {
    Create(Client),
    Update(Client),
    Remove(String),
}

impl ClientChange {
    fn describe(&self) -> String {
        match self {
            Self::Create(client) => format!("create the client {}", client.id),
            Self::Update(client) => format!("update the client {}", client.id),
            Self::Remove(id) => format!("remove the client {id} and its refresh tokens"),
        }
    }
}

async fn client_changes(db: &impl Read, configured: &ClientConfigs) -> Result<Vec<ClientChange>> {
    let mut stored = clients::store::configured(db).await?;
    let mut changes = Vec::new();
    for wanted in configured.clients() {
        let found = stored.extract_if(.., |client| client.id == wanted.id).next();
        match found {
            None => changes.push(ClientChange::Create(wanted)),
            Some(client) if client != wanted => changes.push(ClientChange::Update(wanted)),
            Some(_) => {}
        }
    }
    changes.extend(stored.into_iter().map(|client| ClientChange::Remove(client.id)));
    Ok(changes)
}
