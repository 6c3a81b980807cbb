//! Queues mail in the transaction of the change that causes it, and sends it from the outbox.
//!
//! A queued mail is encrypted, because its link often holds a secret token.

mod transport;

use askama::Template;
use serde::{Deserialize, Serialize};
use uuid::Uuid;

pub use transport::{MailConfig, Mailer};

use crate::brand::Color;
use crate::db::Tx;
use crate::i18n::Locale;
use crate::metrics::METRICS;
use crate::outbox::{Failure, Handlers, Job, Lane, Lease};
use crate::{Context, DateTime, Email, Result, TenantId};

const SEALING_PURPOSE: &str = "mail";
/// How long to retry a mail that the server rejects without blaming the message. RFC 5321 section
/// 4.5.4.1 suggests four to five days.
const RETRY_REJECTIONS_FOR: chrono::TimeDelta = chrono::TimeDelta::days(4);

/// A message that asks its reader to follow one link.
#[derive(Serialize, Deserialize)]
pub struct Mail {
    pub to: Email,
    pub locale: Locale,
    pub subject: String,
    /// The opening sentence. It must not contain text from users, which could hold a link that
    /// would then come before ours.
    pub lead: String,
    /// The label of the link.
    pub action: String,
    pub link: String,
    /// The paragraphs after the link.
    pub details: Vec<String>,
}

impl Mail {
    pub async fn queue(&self, cx: &Context, tx: &mut Tx, tenant: Option<TenantId>) -> Result<()> {
        let sealed = cx.data_key.seal_text(SEALING_PURPOSE, self)?;
        tx.enqueue(&SendMail { id: Uuid::new_v4(), date: tx.now(), tenant, sealed }).await
    }
}

/// A mail with the operator's product name, colour and logo. It renders as the HTML part.
#[derive(Template)]
#[template(path = "mail.html")]
struct BrandedMail<'a> {
    mail: &'a Mail,
    product: &'a str,
    color: Color,
    logo: Option<String>,
}

impl BrandedMail<'_> {
    fn plain_text(&self) -> String {
        let Mail { lead, action, link, details, .. } = self.mail;
        let product = self.product;
        format!("{lead}\n\n{action}:\n{link}\n\n{}\n\n-- \n{product}\n", details.join("\n\n"))
    }
}

#[derive(Serialize, Deserialize)]
struct SendMail {
    /// The `Message-ID`. It is chosen when the mail is queued, so that mail clients can recognise a
    /// duplicate delivery.
    id: Uuid,
    date: DateTime,
    tenant: Option<TenantId>,
    sealed: String,
}

impl Job for SendMail {
    const KIND: &'static str = "mail.send";

    fn lane(&self) -> Lane {
        Lane::Mail
    }

    fn tenant(&self) -> Option<TenantId> {
        self.tenant
    }
}

/// Deletes the tenant's mail that has not been sent yet.
pub async fn discard(tx: &mut Tx, tenant: TenantId) -> Result<()> {
    tx.discard::<SendMail>(tenant).await
}

pub fn register(handlers: &mut Handlers, cx: &Context, mailer: Mailer) {
    handlers.on(&(cx.clone(), mailer), send);
}

async fn send((cx, mailer): (Context, Mailer), job: SendMail, _: Lease) -> Result<(), Failure> {
    let mail: Mail = cx.data_key.open_text(SEALING_PURPOSE, &job.sealed)?;
    let branded = BrandedMail {
        mail: &mail,
        product: &cx.brand.name,
        color: cx.brand.color.unwrap_or(Color::DEFAULT),
        logo: cx.brand.logo_route().map(|route| cx.public_url.join(route)),
    };
    // A permanent failure, such as an unknown recipient, is not counted as an outage.
    let is_server_healthy =
        |sent: &Result<(), Failure>| sent.as_ref().err().is_none_or(Failure::is_permanent);
    let is_overdue = cx.now() > job.date + RETRY_REJECTIONS_FOR;
    METRICS
        .call("mail", mailer.deliver(job.id, job.date, is_overdue, &branded), is_server_healthy)
        .await
}
