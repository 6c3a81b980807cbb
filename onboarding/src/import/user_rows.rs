//! Validates, checks and writes the rows of an import of users.

use foundation::db::Tx;
use foundation::outbox::Failure;
use foundation::validation::RowProblem;
use foundation::{FieldProblem, Invalid, Role, TenantId};
use identity::{ImportMatch, ImportedUser, Person};
use serde_json::{Map, Value};

use super::batch::Importable;
use super::file::{Columns, Record, cells};
use super::job::{Batch, RowOutcome};
use super::{Import, ImportStatus};
use crate::{Onboarding, Services};

/// Each field, with the other headings that are accepted for it.
const FIELDS: &[(&str, &str)] = &[
    (
        "email",
        "emailaddress mail mailaddress useremail workemail primaryemail correo correoelectronico",
    ),
    ("name", "fullname displayname nombrecompleto nombre"),
    ("first_name", "givenname forename vorname prenom"),
    ("last_name", "familyname surname apellido apellidos nachname"),
    ("role", "roles userrole rol"),
    ("groups", "group groupnames teams grupos"),
    ("password_hash", "password hash hashedpassword passworddigest encryptedpassword pwhash"),
    ("status", "accountstatus userstatus estado"),
    ("admin", "isadmin"),
    ("active", "isactive enabled isenabled accountenabled activo"),
    ("disabled", "isdisabled inactive blocked isblocked blockcredential suspended deactivated"),
    ("locked", "islocked"),
    ("deleted", "isdeleted"),
    ("locale", "language lang preferredlanguage idioma"),
    ("attributes", "attribute"),
];

fn parse_role(text: String) -> Result<Role, FieldProblem> {
    match cells::normalize(&text).as_str() {
        "tenantadmin" | "admin" | "administrator" | "owner" | "administrador" => Ok(Role::Admin),
        "tenantuser" | "user" | "member" | "usuario" => Ok(Role::User),
        _ => Err(FieldProblem::not_one_of(&["admin", "user"])),
    }
}

fn parse_roles(value: Value) -> Result<Vec<Role>, FieldProblem> {
    cells::parse_list(value)?.into_iter().map(parse_role).collect()
}

/// Reads the `role` and `admin` columns. If `role` lists several roles, the highest one applies.
fn take_role(record: &mut Record, invalid: &mut Invalid) -> Option<Role> {
    let listed = invalid.optional("role", record.take("role").map(parse_roles)).unwrap_or_default();
    // `Role::Admin` sorts first.
    let from_list = listed.into_iter().min();

    let is_admin = record.take_parsed("admin", invalid, cells::parse_bool);
    let from_flag = is_admin.map(|is_admin| if is_admin { Role::Admin } else { Role::User });

    if from_list.is_some() && from_flag.is_some() && from_list != from_flag {
        invalid.add("role", RowProblem::RoleContradictsFlag);
    }
    from_list.or(from_flag)
}

/// Builds the full name from the `name`, `first_name` and `last_name` columns.
fn take_name(record: &mut Record, invalid: &mut Invalid) -> String {
    let first = record.take_text("first_name", invalid);
    let last = record.take_text("last_name", invalid);
    let Some(name) = record.take_text("name", invalid) else {
        return [first, last].into_iter().flatten().collect::<Vec<_>>().join(" ");
    };

    // Next to only one of the other two columns, "name" may mean the missing half. For example, a
    // Spanish file has the columns "nombre" and "apellido".
    match (first, last) {
        (None, Some(last)) if !name.contains(&last) => format!("{name} {last}"),
        (Some(first), None) if !name.contains(&first) && !name.contains(' ') => {
            format!("{first} {name}")
        }
        _ => name,
    }
}

/// Reads the custom attributes, and converts text to each attribute's configured type. Text that
/// cannot be converted is left for the validation to reject.
fn take_attributes(
    services: &Services,
    record: &mut Record,
    invalid: &mut Invalid,
) -> Map<String, Value> {
    let mut attributes = record.take_object("attributes", invalid);
    for (key, value) in &mut attributes {
        let Value::String(text) = value else { continue };
        let converted =
            match services.identity.admin.parse_attribute(key, std::slice::from_ref(text)) {
                Some(Value::Array(_)) => cells::parse_list(value.clone()).ok().map(Value::from),
                converted => converted,
            };
        if let Some(converted) = converted {
            *value = converted;
        }
    }
    attributes
}

/// Django exports `!` and 40 random characters as the hash of an account without a password.
fn is_django_unusable_password(hash: &str) -> bool {
    hash.starts_with('!') && hash.len() == 41
}

impl Importable for ImportedUser {
    const BATCH_SIZE: usize = 500;

    fn columns(services: &Services) -> Columns {
        let keys = services.identity.admin.attribute_keys().into_iter();
        Columns::new(FIELDS, &["email"], &["attributes"]).with_keys("attributes", keys)
    }

    fn from_record(
        services: &Services,
        record: &mut Record,
        invalid: &mut Invalid,
    ) -> Option<Self> {
        let name = take_name(record, invalid);
        let attributes = take_attributes(services, record, invalid);
        let person = Person {
            email: record.take_text("email", invalid).unwrap_or_default(),
            name: Some(name),
            locale: record.take_parsed("locale", invalid, cells::parse_locale),
            attributes: Some(attributes),
        };
        let role = take_role(record, invalid);
        let groups = invalid.optional("groups", record.take("groups").map(cells::parse_list));
        let password_hash = record.take_text("password_hash", invalid);

        let user = ImportedUser {
            person,
            role,
            groups: groups.unwrap_or_default(),
            password_hash: password_hash.filter(|hash| !is_django_unusable_password(hash)),
            disabled: record.take_is_disabled(invalid),
        };
        services.identity.admin.check_imported_user(user, invalid)
    }

    fn unique_values(&self) -> Vec<(&'static str, String)> {
        vec![("email", self.person.email.to_string())]
    }
}

/// Runs the import's current pass on its next batch. Returns the transaction, still uncommitted.
pub async fn process_next_batch(
    onboarding: &Onboarding,
    import: &mut Import,
    tenant_id: TenantId,
) -> Result<Tx, Failure> {
    let Services { cx, identity, .. } = &*onboarding.services;
    let mut batch = Batch::<ImportedUser>::load_next(onboarding, import).await?;
    let users: Vec<&ImportedUser> = batch.valid_rows().into_iter().map(|user| &*user).collect();

    let mut tx = cx.db.begin().await?;
    let (tenant, free_seats) = identity.admin.lock_and_count_free_seats(&mut tx, tenant_id).await?;
    let is_writing = import.status == ImportStatus::Writing;
    if is_writing {
        // The users of the earlier batches now exist, so `free_seats` already accounts for them.
        import.seats = 0;
    }

    let matches = identity.admin.match_imported(&tx, tenant.id, &users).await?;
    let mut outcomes = Vec::new();
    let mut accepted = Vec::new();
    for (user, matched) in users.into_iter().zip(matches) {
        if user.takes_a_seat(&matched) {
            if import.seats.unsigned_abs() >= free_seats {
                outcomes.push(RowOutcome::invalid("", RowProblem::OverUserLimit));
                continue;
            }
            import.seats += 1;
        }
        outcomes.push(match matched {
            ImportMatch::Existing(_) => RowOutcome::Existing,
            _ => RowOutcome::Created,
        });
        accepted.push((user, matched));
    }

    if is_writing {
        identity.admin.import_users(&mut tx, &tenant, accepted, import.options.invite).await?;
    }
    batch.record_outcomes(onboarding, &mut tx, import, outcomes).await?;
    Ok(tx)
}
