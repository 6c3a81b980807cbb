//! Tiers: the `[tiers.NAME]` sections of the config.

use std::collections::BTreeMap;
use std::sync::Arc;

use foundation::config::{Checker, Span};
use foundation::i18n::Locale;
use foundation::{Error, ErrorCode, FieldProblem, Result, text_enum};
use schemars::JsonSchema;
use serde::{Deserialize, Serialize};
use utoipa::ToSchema;

use crate::AuthPolicy;

text_enum! {
    /// How a tenant is isolated in a resource. In a `pool` it shares one instance with other
    /// tenants, in a `bridge` it has its own schema, and in a `silo` it has its own instance.
    Placement {
        Pool = "pool",
        Bridge = "bridge",
        Silo = "silo",
    }
}

text_enum! {
    /// Where the accounts of a tenant's users are stored: in the directory that tenants share, or
    /// in a directory of the tenant's own.
    #[derive(Default)]
    DirectoryChoice {
        #[default]
        Shared = "shared",
        Dedicated = "dedicated",
    }
}

/// A plan that tenants can be on.
#[derive(Clone, Debug, Default, Serialize, Deserialize, ToSchema, JsonSchema)]
#[serde(default, deny_unknown_fields)]
pub struct Tier {
    /// A one-line description, shown wherever someone chooses a tier
    pub description: Option<String>,
    /// The description in other languages, as in `{ es = "…" }`
    #[schemars(with = "BTreeMap<String, String>")]
    pub descriptions: BTreeMap<Locale, String>,
    /// Whether customers may choose this tier when they sign up
    pub self_service: bool,
    /// With `shared`, a person has one account for all of their tenants. With `dedicated`, each
    /// tenant has its own accounts
    pub directory: DirectoryChoice,
    /// The resources that each tenant gets, with their placements, as in `{ orders = "silo" }`
    pub resources: BTreeMap<String, Placement>,
    /// The id of the tier's price at Stripe
    pub price: Option<String>,
    /// The length of the free trial. A tenant gets only one trial
    #[schema(value_type = Option<String>)]
    pub trial: Option<Span>,
    /// Feature names of your choice, which your services can look up
    pub features: Vec<String>,
    /// Limits of your choice, which your services can look up. Tenantry itself enforces `users`
    /// and, at a gateway, `requests_per_second`
    pub limits: BTreeMap<String, u64>,
    /// The rules for signing in. A tenant can make them stricter
    pub auth: AuthPolicy,
}

impl Tier {
    pub fn description_in(&self, locale: &Locale) -> Option<&String> {
        self.descriptions.get(locale).or(self.description.as_ref())
    }
}

// All tiers by name, in the order of the config file.
#[derive(Clone, Debug, Default, Deserialize, JsonSchema)]
#[serde(transparent)]
pub struct Tiers(Arc<indexmap::IndexMap<String, Tier>>);

impl Tiers {
    /// Reports each problem in the tiers to `checker`.
    pub fn check(&self, checker: &mut Checker) {
        if self.0.is_empty() {
            checker.problem("tiers", "at least one tier is required; add a line [tiers.basic]");
        }
        for (name, tier) in self.iter() {
            checker.name("tiers", name);
            for (key, problem) in tier.auth.problems() {
                checker.problem(format!("tiers.{name}.auth.{key}"), problem);
            }
            if tier.limits.get("users") == Some(&0) {
                checker
                    .problem(format!("tiers.{name}.limits.users"), "must leave room for the admin");
            }
            if tier.trial.is_some_and(|trial| trial.0.num_days() > 730) {
                checker.problem(format!("tiers.{name}.trial"), "must be at most 730d");
            }
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&str, &Tier)> {
        self.0.iter().map(|(name, tier)| (name.as_str(), tier))
    }

    /// Finds the tier that a request names. An unknown name is a problem in that request.
    pub fn choose(&self, name: &str) -> Result<&Tier, FieldProblem> {
        self.0.get(name).ok_or_else(|| {
            let known: Vec<_> = self.0.keys().map(String::as_str).collect();
            let known = known.join(", ");
            FieldProblem::other(format!("must be one of the configured tiers: {known}"))
        })
    }

    /// Finds the tier that a stored tenant is on. An unknown name is a problem in the config.
    pub fn get(&self, name: &str) -> Result<&Tier> {
        let detail = || format!("The tier {name} is no longer in the config. Put it back.");
        self.0.get(name).ok_or_else(|| Error::with_code(ErrorCode::TierMissing, detail()))
    }
}
