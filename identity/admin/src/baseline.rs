//! Identity's part of bootstrap: creates the account directories, the signing keys, the first
//! system admin, the API client, and the clients in the config.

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
use crate::system_admins::{issue_invitation, require_not_joined};

/// The error message for a first bootstrap without an admin's email.
pub const NO_ADMIN: &str = "name the first system admin with --admin-email";

/// What the operator has asked bootstrap to set up.
pub struct BootstrapRequest<'a> {
    pub admin_email: Option<&'a Email>,
    pub clients: &'a ClientConfigs,
    /// Replace the first admin's unused invitation, even if it has not expired.
    pub new_invitation: bool,
    /// Replace the API client's secret.
    pub new_api_secret: bool,
}

/// What bootstrap did. The secrets in it are stored only as hashes, so they cannot be shown again.
#[derive(Default)]
pub struct BootstrapOutcome {
    /// A description of each change, for the operator.
    pub changes: Vec<String>,
    pub admin_invitation_url: Option<String>,
    pub api_client: Option<ApiCredentials>,
}

#[derive(Serialize)]
pub struct ApiCredentials {
    pub client_id: &'static str,
    pub client_secret: String,
}

/// Creates whatever is missing, and makes the stored clients match the config. The caller must hold
/// the bootstrap lock.
pub async fn apply(
    cx: &Context,
    tx: &mut Tx,
    request: &BootstrapRequest<'_>,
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
    ensure_first_admin(cx, tx, request, &mut outcome).await?;
    ensure_api_client(tx, request, &mut outcome).await?;
    for change in client_changes(tx, request.clients).await? {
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

/// Describes how the stored clients differ from those in the config.
pub async fn client_drift(db: &impl Read, configured: &ClientConfigs) -> Result<Vec<String>> {
    Ok(client_changes(db, configured).await?.iter().map(ClientChange::describe).collect())
}

/// Returns an invitation link for a new system admin.
pub async fn invite_admin(cx: &Context, email: &Email) -> Result<String> {
    let mut tx = cx.db.begin().await?;
    let (admin, _) = accounts::store::ensure(&mut tx, DirectoryId::SYSTEM, email).await?;
    require_not_joined(&admin)?;
    let link = issue_invitation(cx, &mut tx, &Actor::System, &admin).await?;
    tx.commit().await?;
    Ok(link)
}

/// Returns a link with which a system admin who cannot sign in sets a new password. Using the link
/// also removes their second factors.
pub async fn recover_admin(cx: &Context, email: &Email) -> Result<String> {
    let mut tx = cx.db.begin().await?;
    let admin = accounts::store::find(&tx, DirectoryId::SYSTEM, email).await?;
    let admin = admin.ok_or_else(|| Error::not_found(&format!("system admin as {email}")))?;
    let link = issue_invitation(cx, &mut tx, &Actor::System, &admin).await?;
    tx.commit().await?;
    Ok(link)
}

/// Creates and invites the first system admin. Once that admin has accepted, bootstrap never
/// creates or invites another.
async fn ensure_first_admin(
    cx: &Context,
    tx: &mut Tx,
    request: &BootstrapRequest<'_>,
    outcome: &mut BootstrapOutcome,
) -> Result<()> {
    let first = accounts::store::first_system_admin(tx).await?;
    let Some(email) = request.admin_email else {
        return match first {
            Some(_) => Ok(()),
            None => Err(Error::with_code(ErrorCode::AdminMissing, NO_ADMIN)),
        };
    };
    let change = match first {
        None => format!("create the system admin {email}"),
        Some(admin) if admin.email_verified => return Ok(()),
        Some(admin) if admin.label != email.as_str() => {
            accounts::store::delete(tx, admin.id).await?;
            format!("replace the system admin {}, who never signed in, with {email}", admin.label)
        }
        Some(admin) => {
            if !request.new_invitation && invitations::store::is_open_for(tx, admin.id).await? {
                return Ok(());
            }
            format!("renew the invitation of the system admin {email}")
        }
    };
    let (admin, _) = accounts::store::ensure(tx, DirectoryId::SYSTEM, email).await?;
    outcome.admin_invitation_url = Some(issue_invitation(cx, tx, &Actor::System, &admin).await?);
    outcome.changes.push(change);
    Ok(())
}

/// Creates the client with which operators call the API, or replaces its secret on request.
async fn ensure_api_client(
    tx: &mut Tx,
    request: &BootstrapRequest<'_>,
    outcome: &mut BootstrapOutcome,
) -> Result<()> {
    let verb = match clients::store::find(tx, API_CLIENT).await? {
        None => "create",
        Some(_) if request.new_api_secret => "replace the secret of",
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
        let existing = stored.extract_if(.., |client| client.id == wanted.id).next();
        match existing {
            None => changes.push(ClientChange::Create(wanted)),
            Some(client) if client != wanted => changes.push(ClientChange::Update(wanted)),
            Some(_) => {}
        }
    }
    // The stored clients that are left are no longer in the config.
    changes.extend(stored.into_iter().map(|client| ClientChange::Remove(client.id)));
    Ok(changes)
}
