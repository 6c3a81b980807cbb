//! Translations of end users' pages and mail, from the Fluent catalogues in `locales/`.
//!
//! `build.rs` generates [`Message`] from the English catalogue, so a misspelled key or a missing
//! variable does not compile:
//!
//! ```text
//! locale.t(Message::LoginTitle)
//! locale.t(Message::login_to(&tenant.name))
//! ```

use std::fmt;
use std::sync::LazyLock;

use fluent_bundle::concurrent::FluentBundle;
use fluent_bundle::{FluentArgs, FluentResource};

use crate::text_enum;

include!(concat!(env!("OUT_DIR"), "/messages.rs"));

text_enum! {
    /// The language of someone's pages and mail.
    #[derive(Default)]
    Locale {
        #[default]
        English = "en",
        Spanish = "es",
    }
}

static BUNDLES: LazyLock<Vec<FluentBundle<FluentResource>>> =
    LazyLock::new(|| Locale::ALL.iter().map(|locale| locale.bundle()).collect());

/// Something that can be written in each of our languages.
pub trait Translate {
    fn translate(&self, locale: Locale) -> String;
}

/// Askama passes a template's variables by reference.
impl<T: Translate + ?Sized> Translate for &T {
    fn translate(&self, locale: Locale) -> String {
        T::translate(self, locale)
    }
}

impl Translate for Message {
    fn translate(&self, locale: Locale) -> String {
        locale.format(self.key(), None)
    }
}

/// A message together with the values of its variables. [`Message`]'s functions make these.
#[derive(Clone, Debug)]
pub struct FilledMessage {
    key: &'static str,
    values: Vec<(&'static str, String)>,
}

impl Translate for FilledMessage {
    fn translate(&self, locale: Locale) -> String {
        let values = self.values.iter().map(|(name, value)| (*name, value.as_str()));
        locale.format(self.key, Some(&values.collect()))
    }
}

/// Lets one variable hold a message with or without variables.
impl From<Message> for FilledMessage {
    fn from(message: Message) -> Self {
        Self { key: message.key(), values: Vec::new() }
    }
}

impl Message {
    /// The message's key in the catalogues, such as `login-title`.
    pub const fn key(self) -> &'static str {
        KEYS[self as usize].1
    }

    /// The title of an event in the portal's audit log. The event `user.created` has the message
    /// `event-user-created`.
    ///
    /// This is a `const fn` so that `events!` can require a title at compile time.
    pub const fn for_event(event_name: &str) -> Option<Self> {
        let mut index = 0;
        while index < KEYS.len() {
            let (message, key) = KEYS[index];
            if is_key_of_event(key.as_bytes(), event_name.as_bytes()) {
                return Some(message);
            }
            index += 1;
        }
        None
    }
}

impl fmt::Debug for Message {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(self.key())
    }
}

/// Whether `key` is `event-` followed by the event's name, with `-` for each `.` and `_`.
const fn is_key_of_event(key: &[u8], event_name: &[u8]) -> bool {
    let [b'e', b'v', b'e', b'n', b't', b'-', rest @ ..] = key else { return false };
    if rest.len() != event_name.len() {
        return false;
    }
    let mut index = 0;
    while index < rest.len() {
        let expected = match event_name[index] {
            b'.' | b'_' => b'-',
            letter => letter,
        };
        if rest[index] != expected {
            return false;
        }
        index += 1;
    }
    true
}

impl Locale {
    /// The best match for an `Accept-Language` header or an OIDC `ui_locales` list.
    pub fn negotiate(preferences: &str) -> Option<Self> {
        let preferences = preferences.replace("; ", ";").to_ascii_lowercase();
        let supported = preferences.split([',', ' ']).filter_map(|item| {
            let (tag, weight) = item.split_once(";q=").unwrap_or((item, "1"));
            let weight = weight.parse::<f32>().ok().filter(|weight| *weight > 0.0)?;
            let locale = tag.split('-').next()?.parse::<Self>().ok()?;
            Some((locale, weight))
        });
        // Of equal weights the first must win, and `max_by` would return the last.
        let best = supported.min_by(|(_, left), (_, right)| right.total_cmp(left));
        best.map(|(locale, _)| locale)
    }

    /// Translates `text` into this language. The name is short because templates call it often.
    pub fn t(self, text: impl Translate) -> String {
        text.translate(self)
    }

    fn format(self, key: &str, args: Option<&FluentArgs<'_>>) -> String {
        let bundle = &BUNDLES[self as usize];
        let pattern = bundle.get_message(key).and_then(|message| message.value());
        let mut errors = Vec::new();
        let text = pattern.map(|pattern| bundle.format_pattern(pattern, args, &mut errors));
        debug_assert!(text.is_some() && errors.is_empty(), "message {key} in {self}: {errors:?}");
        text.map_or_else(|| key.to_owned(), Into::into)
    }

    const fn catalogue(self) -> &'static str {
        match self {
            Self::English => include_str!("../locales/en.ftl"),
            Self::Spanish => include_str!("../locales/es.ftl"),
        }
    }

    fn bundle(self) -> FluentBundle<FluentResource> {
        let mut bundle = FluentBundle::new_concurrent(self.as_str().parse().into_iter().collect());
        // By default Fluent wraps each variable in invisible Unicode isolation marks. They would
        // end up in mail subjects and in text that users copy.
        bundle.set_use_isolating(false);
        let resource = FluentResource::try_new(self.catalogue().to_owned());
        bundle.add_resource_overriding(resource.unwrap_or_else(|(valid_part, _)| valid_part));
        bundle
    }
}

#[cfg(test)]
mod tests {
    use std::collections::{BTreeMap, BTreeSet};

    use super::*;

    /// The variables of each message, by the message's key.
    fn variables_by_key(locale: Locale) -> BTreeMap<&'static str, BTreeSet<&'static str>> {
        let mut messages = BTreeMap::new();
        let lines = locale.catalogue().lines();
        for line in lines.filter(|line| !line.is_empty() && !line.starts_with('#')) {
            let (key, text) = line.split_once(" = ").expect("each message must fit on one line");
            let variables: BTreeSet<_> =
                text.split(' ').filter(|word| word.starts_with('$')).collect();
            assert_eq!(variables.len(), text.matches('{').count(), "{key} in {locale}");
            assert!(messages.insert(key, variables).is_none(), "{key} is twice in {locale}");
        }
        messages
    }

    #[test]
    fn every_language_has_the_same_messages_and_variables() {
        let english = variables_by_key(Locale::English);
        for &locale in Locale::ALL {
            assert!(FluentResource::try_new(locale.catalogue().to_owned()).is_ok(), "{locale}");
            let translated = variables_by_key(locale);
            for key in english.keys().chain(translated.keys()) {
                assert_eq!(translated.get(key), english.get(key), "{key} in {locale}");
            }
        }
    }

    #[test]
    fn generated_messages_are_translated() {
        assert_eq!(Locale::English.t(Message::LoginTitle), "Sign in");
        assert_eq!(Locale::English.t(Message::login_to("Acme")), "Sign in to Acme");
        for &locale in Locale::ALL {
            for &(message, key) in KEYS {
                assert_eq!(message.key(), key);
                assert!(BUNDLES[locale as usize].has_message(key), "{key} in {locale}");
            }
        }
    }

    #[test]
    fn an_event_title_is_found_by_the_events_name() {
        let title = Message::for_event("user.federated_sign_in");
        assert_eq!(title, Some(Message::EventUserFederatedSignIn));
        assert_eq!(Message::for_event("user.exploded"), None);
        assert_eq!(Message::for_event("user"), None);
    }

    #[test]
    fn the_most_preferred_supported_language_wins() {
        assert_eq!(Locale::negotiate("fr, en;q=0.5, es-MX; q=0.8"), Some(Locale::Spanish));
        assert_eq!(Locale::negotiate("en-GB es"), Some(Locale::English));
        assert_eq!(Locale::negotiate("de, es;q=0"), None);
    }
}
