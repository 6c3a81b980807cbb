//! Checks the permission table for each kind of caller, and the error that a denied caller gets.

use super::*;
use crate::{AccountId, Result};

const READ_ONLY: &str = "403 Your role, support, may look but not change anything.";
const NEEDS_SYSTEM_ADMIN: &str = "403 Only a system admin may do this.";
const NEEDS_TENANT_ADMIN: &str = "403 Only an admin of the tenant may do this.";
const NEEDS_SCOPE: &str = "403 This token's scopes do not allow this.";
const NO_SUCH_TENANT: &str = "404 There is no such tenant.";

/// Every permission that an operation can require.
fn all() -> Vec<Permission> {
    [MEMBER_READS, TENANT_ADMIN_READS, TENANT_ADMIN_WRITES, OPERATOR_READS, OPERATOR_WRITES]
        .concat()
}

fn allowed_in(actor: &Actor, tenant: TenantId) -> Vec<Permission> {
    all().into_iter().filter(|permission| actor.can(*permission, tenant)).collect()
}

fn allowed_globally(actor: &Actor) -> Vec<Permission> {
    all().into_iter().filter(|permission| actor.can_global(*permission)).collect()
}

/// The status and the message of a denied request.
fn denial(result: Result<()>) -> String {
    let error = result.expect_err("the caller should be denied");
    format!("{} {error}", error.status.as_u16())
}

fn console_user(read_only: bool) -> Actor {
    let email = "sam@ops.test".parse().unwrap();
    Actor::SystemAdmin { id: AccountId::random(), email, read_only }
}

fn member(tenant: TenantId, role: Role) -> Actor {
    Actor::Member { id: AccountId::random(), username: "ann@acme.test".to_owned(), tenant, role }
}

fn scim_token(tenant: TenantId) -> Actor {
    Actor::Scim { id: uuid::Uuid::new_v4(), name: "Okta".to_owned(), tenant }
}

fn service(scopes: &[&str]) -> Actor {
    let scopes = scopes.iter().map(|scope| (*scope).to_owned()).collect();
    Actor::Service { id: "orders".to_owned(), scopes }
}

fn person() -> Actor {
    Actor::Person { id: AccountId::random() }
}

#[test]
fn the_system_its_admins_and_the_api_client_may_do_everything() {
    let api_client = Actor::ApiClient { id: "api".to_owned() };
    for actor in [Actor::System, console_user(false), api_client] {
        assert_eq!(allowed_in(&actor, TenantId::random()), all());
        assert_eq!(allowed_globally(&actor), all());
        assert!(!actor.is_read_only());
    }
}

#[test]
fn support_staff_may_read_everything_and_change_nothing() {
    let support = console_user(true);
    let tenant = TenantId::random();
    for permission in all() {
        // The name is a second opinion on the lists, so that a write among the reads is noticed.
        let name = format!("{permission:?}");
        if name.starts_with("Read") || name.starts_with("List") {
            support.require(permission, tenant).unwrap();
            support.require_global(permission).unwrap();
        } else {
            assert_eq!(denial(support.require(permission, tenant)), READ_ONLY, "{name}");
            assert_eq!(denial(support.require_global(permission)), READ_ONLY, "{name}");
        }
    }
    assert_eq!(denial(support.require_writer()), READ_ONLY);
}

#[test]
fn only_support_staff_are_read_only() {
    let tenant = TenantId::random();
    let admin = member(tenant, Role::Admin);
    for actor in [admin, member(tenant, Role::User), scim_token(tenant), service(&[]), person()] {
        actor.require_writer().unwrap();
    }
}

#[test]
fn a_tenant_admin_manages_the_tenant_but_is_not_its_operator() {
    let tenant = TenantId::random();
    let admin = member(tenant, Role::Admin);
    let expected = [
        ReadTenant,
        ReadEntitlements,
        ReadOnboarding,
        ReadUsers,
        ReadImports,
        ReadBilling,
        ReadSecurity,
        ReadClients,
        ReadEvents,
        RenameTenant,
        ManageUsers,
        ResetCredentials,
        RunImports,
        ManageBilling,
        ManageSecurity,
        ManageClients,
    ];
    assert_eq!(allowed_in(&admin, tenant), expected);
    assert_eq!(denial(admin.require(SuspendTenant, tenant)), NEEDS_SYSTEM_ADMIN);
}

#[test]
fn a_tenant_user_reads_only_the_tenant_and_its_entitlements() {
    let tenant = TenantId::random();
    let user = member(tenant, Role::User);
    assert_eq!(allowed_in(&user, tenant), [ReadTenant, ReadEntitlements]);
    assert_eq!(denial(user.require(ReadUsers, tenant)), NEEDS_TENANT_ADMIN);
    assert_eq!(denial(user.require(SuspendTenant, tenant)), NEEDS_SYSTEM_ADMIN);
}

#[test]
fn a_scim_token_reads_and_manages_only_users() {
    let tenant = TenantId::random();
    assert_eq!(allowed_in(&scim_token(tenant), tenant), [ReadUsers, ManageUsers]);
}

#[test]
fn a_service_has_only_what_its_scopes_grant() {
    let tenant = TenantId::random();
    let allowed = |scopes: &[&str]| allowed_in(&service(scopes), tenant);
    assert_eq!(allowed(&["tenantry:entitlements"]), [ReadEntitlements]);
    assert_eq!(allowed(&["tenantry:resources"]), [ReadResources, RevealResourceSecrets]);
    assert_eq!(
        allowed(&["tenantry:usage", "tenantry:entitlements"]),
        [ReadEntitlements, RecordUsage]
    );
    assert_eq!(allowed(&["tenantry", "tenantry:unknown", "openid", ""]), []);
    assert_eq!(denial(service(&["tenantry:usage"]).require(ReadTenant, tenant)), NEEDS_SCOPE);
}

#[test]
fn an_outsider_is_told_that_the_tenant_does_not_exist() {
    let own = TenantId::random();
    let other = TenantId::random();
    for actor in [member(own, Role::Admin), member(own, Role::User), scim_token(own), person()] {
        for permission in all() {
            assert_eq!(denial(actor.require(permission, other)), NO_SUCH_TENANT);
        }
    }
}

#[test]
fn tenants_and_services_may_do_nothing_to_the_installation() {
    let tenant = TenantId::random();
    let actors = [
        member(tenant, Role::Admin),
        member(tenant, Role::User),
        scim_token(tenant),
        service(&["tenantry:entitlements", "tenantry:resources", "tenantry:usage"]),
        person(),
    ];
    for actor in actors {
        for permission in all() {
            assert_eq!(denial(actor.require_global(permission)), NEEDS_SYSTEM_ADMIN);
        }
    }
}

#[test]
fn what_no_tenant_owns_belongs_to_the_operator() {
    let tenant = TenantId::random();
    let admin = member(tenant, Role::Admin);
    admin.require_for_owner(ManageClients, Some(tenant)).unwrap();
    assert_eq!(denial(admin.require_for_owner(ManageClients, None)), NEEDS_SYSTEM_ADMIN);
    console_user(false).require_for_owner(ManageClients, None).unwrap();
}
