//! Property tests of the parsers in this crate that take untrusted text.

use proptest::prelude::*;

use crate::brand::Color;
use crate::config::Span;
use crate::i18n::Locale;
use crate::paging::Paging;
use crate::{DateTime, Email, text};

proptest! {
    #[test]
    fn a_parsed_email_is_stable_and_safe_in_a_mail_header(
        given in r#"[ a-zA-Z.+"<,İẞé\x{308}\r]{1,5}@[a-cA-Cü.\x{ad}-]{1,4}\.(test|TEST )|\PC*"#,
    ) {
        if let Ok(email) = given.parse::<Email>() {
            prop_assert!(!email.as_str().contains(['\r', ' ', '<', ',', '"']));
            prop_assert_eq!(email.as_str().parse(), Ok(email.clone()));
        }
    }

    #[test]
    fn a_duration_round_trips(
        millis in 0..3650 * 86_400_000_i64,
        other in "[0-9]{0,22}[a-z .]{0,3}",
    ) {
        let span = Span(chrono::TimeDelta::milliseconds(millis));
        prop_assert_eq!(Span::try_from(span.to_string()), Ok(span));
        prop_assert!(Span::try_from(other).ok().is_none_or(|span| span.0.num_days() <= 3650));
    }

    #[test]
    fn a_form_is_read_as_if_it_were_decoded_first(form in "(a|é|=|&|%|0|00|%3D|%26|[+]){0,12}") {
        let all = url::form_urlencoded::parse(form.as_bytes()).into_owned();
        let filled: Vec<_> = all.filter(|(_, value)| !value.is_empty()).collect();
        let has_nul = filled.iter().any(|(_, value)| value.contains('\0'));
        let expected = if has_nul { None } else { Some(filled) };
        prop_assert_eq!(crate::http::parse_form(form.as_bytes()).ok(), expected);
    }

    #[test]
    fn a_colour_round_trips(given in "#?[0-9a-fA-Fé]{0,7}|#[0-9a-f]{6}") {
        if let Ok(color) = Color::try_from(given) {
            prop_assert_eq!(Color::try_from(color.to_string()).ok(), Some(color));
        }
    }

    #[test]
    fn the_language_with_the_higher_weight_wins(
        english in 1..100,
        spanish in 1..100,
        noise in "[x-z;=*-]{0,6}",
    ) {
        prop_assume!(english != spanish);
        let header = format!("{noise}, en-GB;q=0.{english:02}, ES; q=0.{spanish:02}");
        let winner = if english > spanish { Locale::English } else { Locale::Spanish };
        prop_assert_eq!(Locale::negotiate(&header), Some(winner));
    }

    #[test]
    fn a_text_file_round_trips(given in "[^\0]*", bytes: Vec<u8>) {
        let marked = format!("\u{feff}{given}");
        let wide: Vec<u8> = marked.encode_utf16().flat_map(u16::to_le_bytes).collect();
        prop_assert_eq!(text::decode(&wide), Ok(given.clone()));
        prop_assert_eq!(text::decode(marked.as_bytes()), Ok(given));
        prop_assert!(!text::decode(&bytes).is_ok_and(|text| text.contains('\0')));
    }

    #[test]
    fn cursors_visit_each_item_once(items: std::collections::BTreeSet<String>, limit in 1..9_u32) {
        let all: Vec<_> = items.iter().map(|item| (item.len(), item.clone())).collect();
        let mut paging = Paging::first(limit);
        let mut seen = Vec::new();
        loop {
            let page = paging.slice(all.clone(), Clone::clone).unwrap();
            seen.extend(page.items);
            prop_assert!(paging.cursor.is_none() || paging.after::<(DateTime, i64)>().is_err());
            let Some(next) = page.next_cursor else { break };
            paging.cursor = Some(next);
        }
        prop_assert!(seen.is_sorted_by(|a, b| a < b) && seen.len() == all.len());
    }
}
