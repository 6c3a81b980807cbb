//! What admins do with connections. An `owner` of `None` is the system directory.

pub mod api;
pub mod test_link;

use foundation::db::Tx;
use foundation::idempotency::Idempotency;
use foundation::{Actor, Error, ErrorCode, Invalid, Permission, Result, TenantId};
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
const DRAFT: &str = "connection of a new tenant";

/// A checked connection that waits for its tenant, sealed.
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

    /// `reference` is an id or a name.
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
        let (name, spec) =
            self.check_connection(ConnectionSettings::parse(new)?, owner.is_none(), None).await?;
        let (mut tx, id) = (self.cx.db.begin().await?, Uuid::new_v4());
        lock_owner(&mut tx, owner).await?;
        if let Some(earlier) = idempotency.claim(&self.cx, &mut tx, actor, id).await? {
            return self.records.find_connection(&tx, owner, &earlier.to_string()).await;
        }
        let connection = self.insert_connection(&mut tx, actor, id, owner, (name, spec)).await?;
        tx.commit().await.map(|()| connection)
    }

    /// Checks the connection that comes with a new tenant of this tier.
    pub async fn draft_connection(
        &self,
        tier: &str,
        new: NewConnection,
    ) -> Result<ConnectionDraft> {
        self.require_sso(tier).map_err(|error| Error::invalid("connection", error.detail))?;
        let checked =
            async { self.check_connection(ConnectionSettings::parse(new)?, false, None).await }
                .await;
        let checked = checked.map_err(|error| error.within("connection"))?;
        self.cx.data_key.seal_text(DRAFT, &checked).map(ConnectionDraft)
    }

    pub(crate) async fn add_drafted_connection(
        &self,
        tx: &mut Tx,
        tenant: TenantId,
        ConnectionDraft(sealed): &ConnectionDraft,
    ) -> Result<()> {
        let checked = self.cx.data_key.open_text(DRAFT, sealed)?;
        self.insert_connection(tx, &Actor::System, Uuid::new_v4(), Some(tenant), checked)
            .await
            .map(drop)
    }

    /// Each field given replaces the stored one, and null removes it.
    pub async fn change_connection(
        &self,
        actor: &Actor,
        owner: Option<TenantId>,
        reference: &str,
        changes: NewConnection,
    ) -> Result<Connection> {
        actor.require_for_owner(Permission::ManageSecurity, owner)?;
        let before = self.connection(actor, owner, reference).await?;
        let flat = merged(&before, changes)?;
        let key = before.spec.saml_key.clone();
        let (name, spec) = self.check_connection(flat, owner.is_none(), key).await?;
        let provider =
            |spec: &ConnectionSpec| serde_json::to_value((&spec.protocol, &spec.rules.ca_pem));
        let proven = before.proven && provider(&spec)? == provider(&before.spec)?;

        let mut tx = self.cx.db.begin().await?;
        let tenant = lock_owner(&mut tx, owner).await?;
        if self.records.find_connection(&tx, owner, reference).await?.updated_at
            != before.updated_at
        {
            return Err(Error::with_code(
                ErrorCode::Changed,
                "Someone has just changed it. Try again.",
            ));
        }
        let connection = Connection { spec, proven, updated_at: tx.now(), ..before };
        connections::store::save(&self.cx, &mut tx, &connection).await?;
        if !connection.is_enabled() {
            session::end_for_connection(&mut tx, connection.id, None).await?;
            self.keep_a_way_in(&tx, tenant.as_ref()).await?;
        }
        tx.record(actor, ConnectionChanged { tenant_id: owner, connection: name }).await?;
        tx.commit().await.map(|()| connection)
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
            take_groups_back(&mut tx, tenant, id).await?;
        }
        session::end_for_connection(&mut tx, id, None).await?;
        connections::store::delete(&mut tx, id).await?;
        self.keep_a_way_in(&tx, tenant.as_ref()).await?;
        tx.record(actor, ConnectionRemoved { tenant_id: owner, connection: name }).await?;
        tx.commit().await
    }

    async fn keep_a_way_in(&self, tx: &Tx, tenant: Option<&Tenant>) -> Result<()> {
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
        let refusal = || {
            let detail = format!("The tier {tier} does not include single sign-on.");
            Error::with_code(ErrorCode::SsoNotInTier, detail)
        };
        self.records.tiers.get(tier)?.auth.sso.then_some(()).ok_or_else(refusal)
    }

    async fn check_connection(
        &self,
        mut flat: ConnectionSettings,
        for_system: bool,
        key: Option<ServiceKey>,
    ) -> Result<(String, ConnectionSpec)> {
        let mut invalid = Invalid::default();
        flat.check(&self.cx.egress.guarded_client, &mut invalid).await?;
        let ConnectionSettings { name, protocol, rules } = flat;
        for key in
            rules.mapping.attributes.keys().filter(|key| !self.records.claims.has_attribute(key))
        {
            invalid.add(
                format!("mapping.attributes.{key}"),
                "is not the key of any claim in the config",
            );
        }
        if for_system && rules.admin_groups.is_empty() {
            invalid.add("admin_groups", "must name the groups whose members are system admins");
        }
        invalid.finish(Some(()))?;
        let saml_key = match (&protocol, key) {
            (Protocol::Saml(_), None) => Some(
                tokio::task::spawn_blocking(ServiceKey::generate)
                    .await
                    .map_err(Error::internal)??,
            ),
            (_, key) => key,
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
            return Err(exists.about("name", "is taken"));
        } else if others.len() >= MAX_PER_OWNER {
            let detail = format!("There may be at most {MAX_PER_OWNER} connections.");
            return Err(Error::with_code(ErrorCode::LimitReached, detail));
        }
        let (created_at, updated_at) = (tx.now(), tx.now());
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
        connections::store::save(&self.cx, tx, &connection).await.map(|()| connection)
    }
}

async fn take_groups_back(tx: &mut Tx, tenant: TenantId, connection: Uuid) -> Result<()> {
    for link in connections::store::links_of_connection(tx, connection)
        .await?
        .iter()
        .filter(|link| !link.group_names.is_empty())
    {
        if let Some(mut member) = members::store::find(tx, tenant, link.account_id).await? {
            member.groups.retain(|name| !link.group_names.contains(name));
            members::store::save(tx, &member).await?;
            tx.record(&Actor::System, UserUpdated::of(&member)).await?;
        }
    }
    Ok(())
}

fn merged(
    before: &Connection,
    NewConnection(changes): NewConnection,
) -> Result<ConnectionSettings> {
    let ConnectionSpec { mut protocol, rules, .. } = before.spec.clone();
    let stored =
        ConnectionSettings { name: before.name.clone(), protocol: protocol.clone(), rules };
    let mut fields: serde_json::Map<String, Value> =
        serde_json::from_value(serde_json::to_value(stored)?)?;
    if let Some(key) =
        ["name", "type"].iter().find(|k| changes.get(**k).is_some_and(|v| *v != fields[**k]))
    {
        return Err(Error::invalid(*key, "cannot be changed; make another connection"));
    }
    fields.extend(changes.clone());
    let mut after = ConnectionSettings::parse(NewConnection(fields))?;
    // Otherwise whoever may edit a connection could have its secret sent to a server of theirs.
    if let (Some((key, Some(_), old)), Some((.., new))) =
        (protocol.secret(), after.protocol.secret())
        && old != new
        && !changes.contains_key(key)
    {
        return Err(Error::invalid(key, "must be given again when the provider's address changes"));
    }
    Ok(after)
}
