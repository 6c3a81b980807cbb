//! The operations on SSO connections.
//!
//! Each operation takes the connection's `owner`: a tenant, or `None` for the connections through
//! which system admins sign in.

pub mod api;
pub mod test_link;

use foundation::db::Tx;
use foundation::idempotency::Idempotency;
use foundation::validation::ConnectionProblem;
use foundation::{Actor, Error, ErrorCode, FieldProblem, Invalid, Permission, Result, TenantId};
use identity_connectors::saml::ServiceKey;
use identity_records::connections::spec::{
    ConnectionSettings, ConnectionSpec, NewConnection, Protocol,
};
use identity_records::connections::{Connection, lock_owner};
use identity_records::events::{
    ConnectionChanged, ConnectionCreated, ConnectionRemoved, UserUpdated,
};
use identity_records::{connections, members, policy};
use identity_sessions::session;
use serde::{Deserialize, Serialize};
use serde_json::Value;
use tenants::Tenant;
use uuid::Uuid;

use crate::Admin;

const MAX_PER_OWNER: usize = 20;
/// The purpose under which a draft is encrypted. Stored drafts depend on this exact text.
const DRAFT_PURPOSE: &str = "connection of a new tenant";

/// A validated connection for a tenant that does not exist yet. It is encrypted, because it may
/// hold a secret.
#[derive(Clone, Serialize, Deserialize)]
pub struct ConnectionDraft(String);

impl Admin {
    pub async fn connections(
        &self,
        actor: &Actor,
        owner: Option<TenantId>,
    ) -> Result<Vec<Connection>> {
        actor.require_for_owner(Permission::ReadSecurity, owner)?;
        if let Some(tenant) = owner {
            tenants::find(&self.cx.db, tenant).await?;
        }
        connections::store::list_for_owner(&self.cx, &self.cx.db, owner).await
    }

    /// Finds a connection by `reference`, which is its id or its name.
    pub async fn connection(
        &self,
        actor: &Actor,
        owner: Option<TenantId>,
        reference: &str,
    ) -> Result<Connection> {
        actor.require_for_owner(Permission::ReadSecurity, owner)?;
        self.records.find_connection(&self.cx.db, owner, reference).await
    }

    pub async fn create_connection(
        &self,
        actor: &Actor,
        owner: Option<TenantId>,
        new: NewConnection,
        idempotency: &Idempotency,
    ) -> Result<Connection> {
        actor.require_for_owner(Permission::ManageSecurity, owner)?;
        if let Some(tenant) = owner {
            self.require_sso(&tenants::find(&self.cx.db, tenant).await?.tier)?;
        }
        let settings = ConnectionSettings::parse(new)?;
        let (name, spec) = self.check_connection(settings, owner.is_none(), None).await?;

        let mut tx = self.cx.db.begin().await?;
        let id = Uuid::new_v4();
        lock_owner(&mut tx, owner).await?;
        if let Some(earlier) = idempotency.claim(&self.cx, &mut tx, actor, id).await? {
            return self.records.find_connection(&tx, owner, &earlier.to_string()).await;
        }
        let connection = self.insert_connection(&mut tx, actor, id, owner, (name, spec)).await?;
        tx.commit().await?;
        Ok(connection)
    }

    /// Validates the connection that is requested together with a new tenant of this tier.
    pub async fn draft_connection(
        &self,
        tier: &str,
        new: NewConnection,
    ) -> Result<ConnectionDraft> {
        self.require_sso(tier)
            .map_err(|error| Error::invalid("connection", FieldProblem::other(error.detail)))?;
        let in_connection = |error: Error| error.within("connection");
        let settings = ConnectionSettings::parse(new).map_err(in_connection)?;
        let checked = self.check_connection(settings, false, None).await.map_err(in_connection)?;
        self.cx.data_key.seal_text(DRAFT_PURPOSE, &checked).map(ConnectionDraft)
    }

    pub(crate) async fn add_drafted_connection(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        ConnectionDraft(sealed): &ConnectionDraft,
    ) -> Result<()> {
        let checked = self.cx.data_key.open_text(DRAFT_PURPOSE, sealed)?;
        self.insert_connection(tx, &Actor::System, Uuid::new_v4(), Some(tenant), checked).await?;
        Ok(())
    }

    /// Changes a connection. Each field in `changes` replaces the stored one, and null removes it.
    pub async fn change_connection(
        &self,
        actor: &Actor,
        owner: Option<TenantId>,
        reference: &str,
        changes: NewConnection,
    ) -> Result<Connection> {
        actor.require_for_owner(Permission::ManageSecurity, owner)?;
        let before = self.connection(actor, owner, reference).await?;
        let settings = merge_changes(&before, changes)?;
        let key = before.spec.saml_key.clone();
        let (name, spec) = self.check_connection(settings, owner.is_none(), key).await?;
        // An earlier successful sign-in says nothing about different provider settings.
        let provider =
            |spec: &ConnectionSpec| serde_json::to_value((&spec.protocol, &spec.rules.ca_pem));
        let proven = before.proven && provider(&spec)? == provider(&before.spec)?;

        let mut tx = self.cx.db.begin().await?;
        let tenant = lock_owner(&mut tx, owner).await?;
        // Validation ran before the lock was taken, so check that its input is still current.
        let current = self.records.find_connection(&tx, owner, reference).await?;
        if current.updated_at != before.updated_at {
            return Err(Error::with_code(
                ErrorCode::Changed,
                "Someone has just changed it. Try again.",
            ));
        }
        let connection = Connection { spec, proven, updated_at: tx.now(), ..before };
        connections::store::save(&self.cx, &mut tx, &connection).await?;
        if !connection.is_enabled() {
            session::end_for_connection(&mut tx, connection.id, None).await?;
            self.require_connection_if_sso_enforced(&tx, tenant.as_ref()).await?;
        }
        tx.record(actor, ConnectionChanged { tenant_id: owner, connection: name }).await?;
        tx.commit().await?;
        Ok(connection)
    }

    pub async fn remove_connection(
        &self,
        actor: &Actor,
        owner: Option<TenantId>,
        reference: &str,
    ) -> Result<()> {
        actor.require_for_owner(Permission::ManageSecurity, owner)?;

        let mut tx = self.cx.db.begin().await?;
        let tenant = lock_owner(&mut tx, owner).await?;
        let Connection { id, name, .. } =
            self.records.find_connection(&tx, owner, reference).await?;
        if let Some(tenant) = owner {
            remove_mapped_groups(&mut tx, tenant, id).await?;
        }
        session::end_for_connection(&mut tx, id, None).await?;
        connections::store::delete(&mut tx, id).await?;
        self.require_connection_if_sso_enforced(&tx, tenant.as_ref()).await?;
        tx.record(actor, ConnectionRemoved { tenant_id: owner, connection: name }).await?;
        tx.commit().await
    }

    /// Fails if the tenant enforces SSO and has no usable connection left.
    async fn require_connection_if_sso_enforced(
        &self,
        tx: &Tx,
        tenant: Option<&Tenant>,
    ) -> Result<()> {
        let Some(tenant) = tenant.filter(|tenant| self.require_sso(&tenant.tier).is_ok()) else {
            return Ok(());
        };
        if policy::store::own_policy(tx, tenant.id).await?.sso_enforced
            && self.records.usable_connections(tx, Some(tenant)).await?.is_empty()
        {
            let detail = "The tenant's users have no other way in. Turn sso_enforced off first.";
            return Err(Error::with_code(ErrorCode::SsoEnforced, detail));
        }
        Ok(())
    }

    fn require_sso(&self, tier: &str) -> Result<()> {
        if !self.records.tiers.get(tier)?.auth.sso {
            let detail = format!("The tier {tier} does not include single sign-on.");
            return Err(Error::with_code(ErrorCode::SsoNotInTier, detail));
        }
        Ok(())
    }

    /// Validates settings, and returns the connection's name and what is stored for it. A SAML
    /// connection keeps `saml_key`, or gets a new key if it has none.
    async fn check_connection(
        &self,
        mut settings: ConnectionSettings,
        for_system: bool,
        saml_key: Option<ServiceKey>,
    ) -> Result<(String, ConnectionSpec)> {
        let mut invalid = Invalid::default();
        settings.check(&self.cx.egress.guarded_client, &mut invalid).await?;
        let ConnectionSettings { name, protocol, rules } = settings;
        for key in rules.mapping.attributes.keys() {
            if !self.records.claims.has_attribute(key) {
                invalid.add(format!("mapping.attributes.{key}"), FieldProblem::UnknownAttribute);
            }
        }
        if for_system && rules.admin_groups.is_empty() {
            let problem = "must name the groups whose members are system admins";
            invalid.add("admin_groups", FieldProblem::other(problem));
        }
        invalid.finish(Some(()))?;

        let saml_key = if matches!(protocol, Protocol::Saml(_)) && saml_key.is_none() {
            let generation = tokio::task::spawn_blocking(ServiceKey::generate);
            let generated = generation.await.map_err(Error::internal)?;
            Some(generated?)
        } else {
            saml_key
        };
        Ok((name, ConnectionSpec { protocol, rules, saml_key }))
    }

    async fn insert_connection(
        &self,
        tx: &mut Tx,
        actor: &Actor,
        id: Uuid,
        tenant_id: Option<TenantId>,
        (name, spec): (String, ConnectionSpec),
    ) -> Result<Connection> {
        let others = connections::store::list_for_owner(&self.cx, tx, tenant_id).await?;
        if others.iter().any(|other| other.name == name) {
            let exists =
                Error::with_code(ErrorCode::ConnectionExists, "A connection has this name.");
            return Err(exists.about("name", FieldProblem::Taken));
        }
        if others.len() >= MAX_PER_OWNER {
            let detail = format!("There may be at most {MAX_PER_OWNER} connections.");
            return Err(Error::with_code(ErrorCode::LimitReached, detail));
        }

        let created_at = tx.now();
        let updated_at = tx.now();
        tx.record(actor, ConnectionCreated { tenant_id, connection: name.clone() }).await?;
        let connection = Connection {
            id,
            tenant_id,
            name,
            spec,
            proven: false,
            last_test: None,
            created_at,
            updated_at,
        };
        connections::store::save(&self.cx, tx, &connection).await?;
        Ok(connection)
    }
}

/// Removes members from the groups that this connection put them in.
async fn remove_mapped_groups(tx: &mut Tx, tenant: TenantId, connection: Uuid) -> Result<()> {
    let links = connections::store::links_of_connection(tx, connection).await?;
    for link in links.iter().filter(|link| !link.group_names.is_empty()) {
        if let Some(mut member) = members::store::find(tx, tenant, link.account_id).await? {
            member.groups.retain(|name| !link.group_names.contains(name));
            members::store::save(tx, &member).await?;
            tx.record(&Actor::System, UserUpdated::of(&member)).await?;
        }
    }
    Ok(())
}

/// Returns the stored settings with `changes` applied to their top-level fields.
fn merge_changes(
    before: &Connection,
    NewConnection(changes): NewConnection,
) -> Result<ConnectionSettings> {
    let ConnectionSpec { mut protocol, rules, .. } = before.spec.clone();
    let stored =
        ConnectionSettings { name: before.name.clone(), protocol: protocol.clone(), rules };
    let mut fields: serde_json::Map<String, Value> =
        serde_json::from_value(serde_json::to_value(stored)?)?;
    for key in ["name", "type"] {
        if changes.get(key).is_some_and(|value| *value != fields[key]) {
            let problem = FieldProblem::other("cannot be changed; make another connection");
            return Err(Error::invalid(key, problem));
        }
    }
    fields.extend(changes.clone());
    let mut after = ConnectionSettings::parse(NewConnection(fields))?;

    // A new address needs the secret again. Otherwise, anyone who may edit the connection
    // could have the stored secret sent to their own server.
    if let Some((secret_field, Some(_), old_address)) = protocol.secret()
        && let Some((_, _, new_address)) = after.protocol.secret()
        && old_address != new_address
        && !changes.contains_key(secret_field)
    {
        return Err(Error::invalid(secret_field, ConnectionProblem::SecretRequiredAgain));
    }
    Ok(after)
}
