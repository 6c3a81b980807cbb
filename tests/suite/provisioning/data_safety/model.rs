//! Random sequences of what applications and operators do, against a model of what must remain.
//!
//! The model knows only which writes were acknowledged, and when the operator consented to losing
//! them: by removing a resource, or by offboarding a tenant. After each sequence, every other row
//! must be readable or retained. `MODEL_SEED` and `MODEL_SEQUENCES` choose the sequences.

use std::collections::{BTreeMap, BTreeSet};

use fastrand::Rng;
use foundation::DateTime;

use super::installation::new_keys;
use super::*;

const STEPS: usize = 30;
const RESOURCES: [&str; 2] = ["shop", "notes"];
const TIERS: [&str; 6] = ["pool", "silo", "bridge", "both", "notes", "edited"];
const KEEP_REMOVED: TimeDelta = TimeDelta::days(7);
const RETENTION: TimeDelta = TimeDelta::days(5);

fn setting(name: &str, default: u64) -> u64 {
    std::env::var(name).map_or(default, |value| value.parse().unwrap())
}

fn schemas(engine: Engine) -> Vec<Schema> {
    let [hex, upper, braced, bytes] =
        [Spelling::Hex, Spelling::UpperCase, Spelling::Braced, Spelling::Bytes]
            .map(Schema::spelled);
    match engine {
        Engine::Sqlite => vec![Schema::TRIGGERS, upper, bytes, braced],
        Engine::Postgres => {
            vec![Schema::FORCED_POLICY, Schema::RESTRICTIVE_POLICY, Schema::PARTITIONED, hex]
        }
    }
}

on_both_drivers!(no_acknowledged_row_is_lost);

async fn no_acknowledged_row_is_lost(engine: Engine) {
    let first = setting("MODEL_SEED", 1);
    for seed in first..first + setting("MODEL_SEQUENCES", 4) {
        run_sequence(engine, seed, "").await;
    }
}

/// The model still expects seven days, so it must notice that nothing is retained.
#[tokio::test]
#[should_panic(expected = "were lost")]
async fn the_model_notices_when_retention_is_taken_out() {
    for seed in 1..=20 {
        run_sequence(Engine::Sqlite, seed, "keep_removed = '0s'").await;
    }
}

async fn run_sequence(engine: Engine, seed: u64, settings: &str) {
    let schemas = schemas(engine);
    let schema = schemas[seed as usize % schemas.len()];
    let site = installation::site(engine, schema, settings).await;
    let site = site.set("tiers.edited.resources", "{ shop = 'silo', notes = 'pool' }");
    let mut shop = Installation::on(site, schema).await;
    let mut model = Model::new(engine, seed);
    for _ in 0..3 {
        model.onboard(&shop).await;
    }
    for _ in 0..STEPS {
        shop = model.step(shop).await;
        model.follow_the_registry(&shop).await;
    }
    model.follow_advice(&shop).await;
    model.check(&shop).await;
    // Whatever the advice has set in motion must not destroy anything later either.
    model.pass(&shop, EIGHT_DAYS).await;
    model.check(&shop).await;
}

#[derive(Default)]
struct Data {
    acknowledged: BTreeSet<i64>,
    deleted: BTreeSet<i64>,
    /// When a removal that the operator asked for may destroy the rows.
    expendable_at: Option<DateTime>,
}

struct Customer {
    tenant: Tenant,
    tier: String,
    data: BTreeMap<&'static str, Data>,
    /// When an offboarding that the operator asked for may destroy everything.
    expendable_at: Option<DateTime>,
}

struct Model {
    engine: Engine,
    rng: Rng,
    customers: Vec<Customer>,
    backups: usize,
    /// The registry comes from a backup, and has not been brought forward.
    is_stale: bool,
    /// Something may have made a second live copy, so a row may be retained instead of readable.
    may_have_forked: bool,
    history: Vec<String>,
}

impl Model {
    fn new(engine: Engine, seed: u64) -> Self {
        Self {
            engine,
            rng: Rng::with_seed(seed),
            customers: Vec::new(),
            backups: 0,
            is_stale: false,
            may_have_forked: false,
            history: vec![format!("MODEL_SEED={seed} on {engine:?}")],
        }
    }

    fn note(&mut self, what: String) {
        println!("{what}");
        self.history.push(what);
    }

    async fn step(&mut self, shop: Installation) -> Installation {
        let index = self.rng.usize(..self.customers.len());
        match self.rng.u32(..100) {
            0..22 => self.write(&shop, index).await,
            22..27 => self.delete_row(&shop, index).await,
            27..42 => self.change_tier(&shop, index).await,
            42..52 => return self.interrupt_move(shop, index).await,
            52..56 => return self.edit_config(shop).await,
            56..58 => return shop.restart(async |site| site).await,
            58..66 => self.back_up(&shop).await,
            66..74 => return self.restore(shop).await,
            74..81 => self.follow_advice(&shop).await,
            81..87 => self.offboard(&shop, index).await,
            87..92 => self.resume(&shop).await,
            92..94 => self.onboard(&shop).await,
            _ => {
                let days = self.rng.i64(2..9);
                self.pass(&shop, TimeDelta::days(days)).await;
            }
        }
        shop
    }

    fn any_tier(&mut self) -> &'static str {
        TIERS[self.rng.usize(..TIERS.len())]
    }

    async fn onboard(&mut self, shop: &Installation) {
        let tier = self.any_tier();
        let tenant = shop.onboard(&format!("T{}", self.customers.len()), tier).await;
        self.note(format!("onboard {} on {tier}", tenant.slug));
        let data = RESOURCES.map(|name| (name, Data::default())).into();
        self.customers.push(Customer { tenant, tier: tier.to_owned(), data, expendable_at: None });
        self.write(shop, self.customers.len() - 1).await;
    }

    /// The tenant's status, unless the registry does not have it.
    async fn status(&self, shop: &Installation, index: usize) -> Option<String> {
        let reply = shop.get(&self.customers[index].tenant.route("")).await;
        reply.body["status"].as_str().filter(|_| reply.status == 200).map(str::to_owned)
    }

    async fn is_active(&self, shop: &Installation, index: usize) -> bool {
        self.status(shop, index).await.as_deref() == Some("active")
    }

    /// Writes to each resource that the registry hands out. A refused write is not acknowledged.
    async fn write(&mut self, shop: &Installation, index: usize) {
        if !self.is_active(shop, index).await {
            return;
        }
        for name in RESOURCES {
            let customer = &mut self.customers[index];
            let keys = new_keys(2);
            if let Ok(connection) = shop.enter(&customer.tenant, name).await
                && connection.insert(&keys).await.is_ok()
            {
                let note = format!("write {keys:?} to {name} of {}", customer.tenant.slug);
                customer.data.get_mut(name).unwrap().acknowledged.extend(keys);
                self.note(note);
            }
        }
    }

    async fn delete_row(&mut self, shop: &Installation, index: usize) {
        if !self.is_active(shop, index).await {
            return;
        }
        let customer = &mut self.customers[index];
        let data = customer.data.get_mut("shop").unwrap();
        let Some(&key) = data.acknowledged.first() else { return };
        let sql = format!("DELETE FROM items WHERE id = {key} RETURNING id");
        if let Ok(connection) = shop.enter(&customer.tenant, "shop").await
            && connection.run(&sql).await.is_ok_and(|deleted| deleted == [key])
        {
            data.acknowledged.remove(&key);
            data.deleted.insert(key);
            self.note(format!("delete {key}"));
        }
    }

    /// Reads the plan as an operator would. What it warns of is what the operator consents to.
    async fn consent_to_plan(&mut self, shop: &Installation, index: usize, tier: &str) -> bool {
        let customer = &mut self.customers[index];
        let dry_run = json!({"tier": tier, "dry_run": true});
        let plan = shop.post(&customer.tenant.route("/tier-change"), dry_run).await.body;
        if plan["possible"] != true {
            let note = format!("{} cannot go to {tier}: {plan}", customer.tenant.slug);
            self.note(note);
            return false;
        }
        for change in plan["resources"].as_array().unwrap() {
            let name = text(&change["resource"]);
            if change["warnings"].to_string().contains(&format!("The tenant loses {name}")) {
                let due = shop.hooks.clock.now() + KEEP_REMOVED;
                customer.data.get_mut(name).unwrap().expendable_at = Some(due);
            }
        }
        self.may_have_forked |= self.is_stale;
        let note = format!("move {} to {tier}", customer.tenant.slug);
        self.note(note);
        true
    }

    async fn change_tier(&mut self, shop: &Installation, index: usize) {
        let tier = self.any_tier();
        self.change_tier_to(shop, index, tier).await;
    }

    async fn change_tier_to(&mut self, shop: &Installation, index: usize, tier: &str) {
        if self.consent_to_plan(shop, index, tier).await {
            let route = self.customers[index].tenant.route("/tier-change");
            shop.post(&route, json!({"tier": tier})).await;
            shop.idle().await;
        }
    }

    /// Something happens while a move is under way.
    async fn interrupt_move(&mut self, mut shop: Installation, index: usize) -> Installation {
        let tier = self.any_tier();
        if !self.consent_to_plan(&shop, index, tier).await {
            return shop;
        }
        let moment = if self.rng.bool() { Moment::BeforeCopy } else { Moment::AfterCopy };
        self.note(format!("pause {moment:?}"));
        shop.begin_paused(&self.customers[index].tenant, tier, moment).await;
        self.write(&shop, index).await;
        match self.rng.u32(..6) {
            0..3 => self.back_up(&shop).await,
            3..5 => shop = self.edit_config(shop).await,
            _ => shop = self.restore(shop).await,
        }
        shop.go_on().await;
        self.write(&shop, index).await;
        shop
    }

    async fn edit_config(&mut self, shop: Installation) -> Installation {
        let own_place = if self.engine == Engine::Postgres { "bridge" } else { "silo" };
        let choices = [
            "{ shop = 'pool' }".to_owned(),
            "{ notes = 'silo' }".to_owned(),
            format!("{{ shop = '{own_place}', notes = 'pool' }}"),
            "{ shop = 'silo', notes = 'silo' }".to_owned(),
        ];
        let resources = &choices[self.rng.usize(..choices.len())];
        self.note(format!("edit the tier to {resources}"));
        shop.restart(async |site| {
            let site = site.set("tiers.edited.resources", resources);
            site.run(&["bootstrap"]).await.expect_exit(0);
            site
        })
        .await
    }

    async fn back_up(&mut self, shop: &Installation) {
        shop.back_up(&format!("backup-{}", self.backups)).await;
        self.note(format!("back up as {}", self.backups));
        self.backups += 1;
    }

    async fn restore(&mut self, shop: Installation) -> Installation {
        if self.backups == 0 {
            return shop;
        }
        let file = format!("backup-{}", self.rng.usize(..self.backups));
        self.is_stale = true;
        if self.rng.u32(..3) > 0 {
            self.note(format!("restore {file}"));
            return shop.restore(&file).await;
        }
        self.note(format!("restore {file} without a hold"));
        self.may_have_forked = true;
        shop.restore_without_hold(&file).await
    }

    async fn offboard(&mut self, shop: &Installation, index: usize) {
        let customer = &mut self.customers[index];
        let route = customer.tenant.route(&format!("?retention={}d", RETENTION.num_days()));
        if shop.delete(&route).await.status == 202 {
            customer.expendable_at = Some(shop.hooks.clock.now() + RETENTION - TimeDelta::hours(1));
            let note = format!("offboard {}", customer.tenant.slug);
            self.note(note);
            shop.idle().await;
            if self.rng.bool() {
                self.back_up(shop).await;
            }
        }
    }

    async fn resume(&mut self, shop: &Installation) {
        for index in 0..self.customers.len() {
            let route = self.customers[index].tenant.route("/offboarding/cancel");
            if shop.post_empty(&route).await.status == 200 {
                // A stale registry cannot undo an offboarding that it does not know of.
                if !self.is_stale {
                    self.customers[index].expendable_at = None;
                }
                self.note(format!("resume {}", self.customers[index].tenant.slug));
                shop.idle().await;
                self.write(shop, index).await;
            }
        }
    }

    async fn pass(&mut self, shop: &Installation, time: TimeDelta) {
        self.note(format!("pass {} days", time.num_days()));
        shop.pass(time).await;
        let now = shop.hooks.clock.now();
        for customer in &mut self.customers {
            for data in customer.data.values_mut() {
                let due = [data.expendable_at, customer.expendable_at].into_iter().flatten().min();
                if due.is_some_and(|due| due <= now) {
                    data.acknowledged.clear();
                }
            }
        }
    }

    /// Withdraws the consent for what an up-to-date registry shows to be in use again.
    async fn follow_the_registry(&mut self, shop: &Installation) {
        if self.is_stale {
            return;
        }
        for index in 0..self.customers.len() {
            if !self.is_active(shop, index).await {
                continue;
            }
            let customer = &mut self.customers[index];
            customer.expendable_at = None;
            customer.tier = text(&shop.get_ok(&customer.tenant.route("")).await["tier"]).to_owned();
            for name in
                field_values(&shop.get_ok(&customer.tenant.route("/resources")).await, "name")
            {
                customer.data.get_mut(name).unwrap().expendable_at = None;
            }
        }
    }

    /// Does what the manual and `reconcile` say, and also asks for every repair that there is.
    async fn follow_advice(&mut self, shop: &Installation) {
        let findings = shop.reconcile(&["--release"]).await;
        self.note(format!("release: {findings:#?}"));
        for index in 0..self.customers.len() {
            if self.status(shop, index).await.is_none() {
                let Customer { tenant, tier, .. } = &self.customers[index];
                shop.import(tenant, tier).await;
                self.note(format!("import {} on {tier}", tenant.slug));
                self.may_have_forked = true;
            }
        }
        let options = ["--release", "--remove-orphans", "--recreate-missing"];
        let findings = shop.reconcile(&options).await;
        self.note(format!("repair: {findings:#?}"));
        let findings = shop.reconcile(&[]).await;
        assert!(!findings.iter().any(|finding| finding.starts_with("diverged")), "{findings:#?}");
        self.is_stale = false;
        self.follow_the_registry(shop).await;
        for index in 0..self.customers.len() {
            let Customer { tenant, tier, .. } = &self.customers[index];
            let command = format!("`tenantry tenant set-tier {} {tier}`", tenant.slug);
            if findings.iter().any(|finding| finding.contains(&command)) {
                self.change_tier_to(shop, index, &tier.clone()).await;
            }
        }
        self.follow_the_registry(shop).await;
    }

    async fn check(&self, shop: &Installation) {
        let history = self.history.join("\n");
        for Customer { tenant, data, .. } in &self.customers {
            for (name, data) in data {
                let readable = keys_by_role(shop, tenant, name, "current").await;
                let retained = keys_by_role(shop, tenant, name, "retained").await;
                let whose = format!("{name} of {}", tenant.slug);
                let kept = &readable | &retained;
                let lost = &data.acknowledged - &kept;
                assert!(lost.is_empty(), "{lost:?} in {whose} were lost after:\n{history}");
                let revived = &data.deleted & &readable;
                assert!(revived.is_empty(), "{revived:?} in {whose} are back after:\n{history}");
                let is_in_use = !shop.rows(tenant, name, "current").await.is_empty();
                if is_in_use && !self.may_have_forked {
                    let stranded = &data.acknowledged - &readable;
                    assert!(
                        stranded.is_empty(),
                        "{stranded:?} in {whose} are stranded:\n{history}"
                    );
                }
            }
        }
    }
}

async fn keys_by_role(
    shop: &Installation,
    tenant: &Tenant,
    name: &str,
    role: &str,
) -> BTreeSet<i64> {
    let mut keys = BTreeSet::new();
    for row in shop.rows(tenant, name, role).await {
        if let Ok(connection) = shop.connect(&row, tenant).await {
            keys.extend(connection.keys().await.unwrap_or_default());
        }
    }
    keys
}
