//! What following the link and giving a password does: an account, a sign-in, and the onboarding.

use foundation::db::Tx;
use foundation::pages::Browser;
use foundation::{AccountId, Actor, Invalid, Result, TenantId};
use identity::Founding;
use tenants::Metadata;

use super::{SignUp, SignUpMode, SignUps, Standing, standing, store};
use crate::workflow::Input;

foundation::events! {
    operator_only = true;
    SignUpConfirmed = "signup.confirmed" { tenant_id: TenantId, tier: String }
}

impl SignUps {
    /// What the founder is asked for.
    pub async fn founding(&self, signup: &SignUp) -> Result<Founding> {
        let services = &self.onboarding.services;
        let tier = services.tenants.tiers.get(&signup.tier)?;
        services.identity.founding(signup.id, tier, &signup.founder.email).await
    }

    /// Signs the browser in. A repeat, such as the second half of a double click, does only that.
    pub async fn confirm(
        &self,
        browser: &mut Browser,
        signup: &SignUp,
        password: &str,
    ) -> Result<()> {
        let crate::Services { cx, identity, .. } = &*self.onboarding.services;
        // The second round is for an account that got its password during the first.
        for _ in 0..2 {
            let founding = self.founding(signup).await?;
            let sets_password = !founding.has_password();
            let founder = identity.check_founder(browser, founding, password).await?;
            let mut tx = cx.db.begin().await?;
            super::take_turn(&mut tx, signup.id).await?;
            let standing = standing(&tx, signup.id).await?;
            if matches!(standing, Standing::Ended) || signup.expires_at < tx.now() {
                return Ok(());
            }
            // A used link stays in the browser's history, so it must never set a password again.
            if sets_password && !matches!(standing, Standing::Unconfirmed) {
                continue;
            }
            let Some(account) = identity.lock_founder(&mut tx, &founder).await? else { continue };
            if matches!(standing, Standing::Unconfirmed) {
                identity.keep_founder(&mut tx, signup.id, account).await?;
                let confirmed = SignUpConfirmed { tenant_id: signup.id, tier: signup.tier.clone() };
                tx.record(&Actor::Person { id: account }, confirmed).await?;
                match self.config.mode {
                    SignUpMode::Approval => store::insert(&mut tx, signup, account).await?,
                    _ => self.start(&mut tx, &Actor::System, signup, account).await?,
                }
            }
            identity.sign_founder_in(&mut tx, browser, founder, account).await?;
            return tx.commit().await;
        }
        Err(super::gone(browser.locale))
    }

    pub(super) async fn start(
        &self,
        tx: &mut Tx,
        actor: &Actor,
        signup: &SignUp,
        account: AccountId,
    ) -> Result<()> {
        let (SignUp { id, organization, tier, slug, founder, .. }, mut invalid) =
            (signup, Invalid::default());
        let (tenants, slug) =
            (&self.onboarding.services.tenants, slug.as_ref().map(|s| s.as_str()));
        let draft = tenants.draft(&mut invalid, organization, tier, slug, Metadata::new());
        let input =
            Input { admin: Some(founder.clone()), founder: Some(account), ..Input::default() };
        self.onboarding.start(tx, actor, *id, invalid.finish(draft)?, input).await.map(drop)
    }
}
