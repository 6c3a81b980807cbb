//! The words of end users' pages and mail, from the Fluent catalogues in `locales/`.

use std::fmt::Display;
use std::sync::LazyLock;

use fluent_bundle::concurrent::FluentBundle;
use fluent_bundle::{FluentArgs, FluentResource};

use crate::text_enum;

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

impl Locale {
    /// The best match for an `Accept-Language` header or an OIDC `ui_locales` list.
    pub fn negotiate(wanted: &str) -> Option<Self> {
        let wanted = wanted.replace("; ", ";").to_ascii_lowercase();
        let known = wanted.split([',', ' ']).filter_map(|item| {
            let (tag, weight) = item.split_once(";q=").unwrap_or((item, "1"));
            let weight = weight.parse::<f32>().ok().filter(|weight| *weight > 0.0)?;
            Some((tag.split('-').next()?.parse::<Self>().ok()?, weight))
        });
        known.min_by(|a, b| b.1.total_cmp(&a.1)).map(|(locale, _)| locale)
    }

    /// The message `key`.
    pub fn t(self, key: &str) -> String {
        self.format(key, None)
    }

    /// The message `key`, with `value` for its variable `name`.
    pub fn with(self, key: &str, name: &str, value: impl Display) -> String {
        self.format(key, Some(&FluentArgs::from_iter([(name, value.to_string())])))
    }

    /// Whether there is a message `key`.
    pub fn has(self, key: &str) -> bool {
        BUNDLES[self as usize].has_message(key)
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
        // Isolation marks would end up in mail subjects and in copied addresses.
        bundle.set_use_isolating(false);
        let resource = FluentResource::try_new(self.catalogue().to_owned());
        bundle.add_resource_overriding(resource.unwrap_or_else(|(readable, _)| readable));
        bundle
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Each message's key and variables.
    fn outline(locale: Locale) -> Vec<Vec<&'static str>> {
        let messages = locale.catalogue().lines().filter_map(|line| line.split_once(" = "));
        let outline = messages.map(|(key, text)| {
            [key].into_iter().chain(text.split(' ').filter(|word| word.starts_with('$'))).collect()
        });
        outline.collect()
    }

    #[test]
    fn every_catalogue_parses_and_has_the_same_messages() {
        for &locale in Locale::ALL {
            assert!(FluentResource::try_new(locale.catalogue().to_owned()).is_ok(), "{locale}");
            assert_eq!(outline(locale), outline(Locale::English), "{locale}");
        }
    }

    #[test]
    fn the_most_wanted_known_language_wins() {
        assert_eq!(Locale::negotiate("fr, en;q=0.5, es-MX; q=0.8"), Some(Locale::Spanish));
        assert_eq!(Locale::negotiate("en-GB es"), Some(Locale::English));
        assert_eq!(Locale::negotiate("de, es;q=0"), None);
    }
}
