//! Decides whether a path is one of a host's `public_paths`.
//!
//! Servers disagree on what a path such as `/static/..;/admin` means. A path that an application
//! could read differently than we do is therefore never public.

use percent_encoding::percent_decode_str;

/// Splits a URI's path into decoded segments. Returns `None` for an ambiguous path: one with `..`,
/// `;`, a backslash, an encoded separator or a second layer of encoding.
fn segments(uri: &str) -> Option<Vec<String>> {
    let path = uri.split('?').next()?.strip_prefix('/')?;
    let mut segments = Vec::new();
    for encoded in path.split('/') {
        let segment = percent_decode_str(encoded).decode_utf8().ok()?;
        if segment.is_empty() || segment == "." {
            continue;
        }
        // Windows drops the spaces and dots at the end of a name, so `.. ` also leads upwards.
        let is_only_dots = segment.trim_end_matches(['.', ' ']).is_empty();
        let has_special = segment.contains(|c: char| c.is_control() || "/\\;%#?".contains(c));
        if is_only_dots || has_special {
            return None;
        }
        segments.push(segment.into_owned());
    }
    Some(segments)
}

/// Whether this may stand in `public_paths`: an exact path, or one that ends in `/*`.
pub fn is_pattern(pattern: &str) -> bool {
    let fixed = pattern.strip_suffix('*').filter(|rest| rest.ends_with('/')).unwrap_or(pattern);
    !fixed.contains(['*', '?']) && segments(fixed).is_some()
}

pub fn is_public(patterns: &[String], uri: &str) -> bool {
    if patterns.is_empty() {
        return false;
    }
    let Some(path) = segments(uri) else { return false };
    patterns.iter().any(|pattern| match pattern.strip_suffix('*') {
        Some(folder) => segments(folder).is_some_and(|folder| path.starts_with(&folder)),
        None => segments(pattern).is_some_and(|exact| exact == path),
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn an_ambiguous_path_is_never_public() {
        let patterns = ["/health".to_owned(), "/static/*".to_owned()];
        for uri in "/health /health/ //health /./%68ealth?a=/.. /static/a/b.css /static".split(' ')
        {
            assert!(super::is_public(&patterns, uri), "{uri}");
        }
        let private = "/healthz /health/x /Health /staticky /static/../admin /static/%2e%2E/admin \
            /static/..;/admin /static/..%2fadmin /static/%252e%252e/a /static/..\\admin \
            /admin/../health \
            /static/..%20/a /admin?/health /admin#/health /health%00 /static/%ff health";
        for uri in private.split(' ') {
            assert!(!super::is_public(&patterns, uri), "{uri}");
        }
    }

    proptest::proptest! {
        #[test]
        fn a_public_path_stays_in_its_folder_when_decoded_and_resolved(
            uri in r"/static/(/|\.|%2e|%2f|%25|%5c|\\|;|\?|#|a|%20|2e){0,8}",
        ) {
            let mut decoded = uri.split('?').next().unwrap().to_owned();
            for _ in 0..3 {
                let resolved = url::Url::parse(&format!("http://app.test{decoded}")).unwrap();
                let is_inside = resolved.path().starts_with("/static/");
                assert!(is_inside || !super::is_public(&["/static/*".to_owned()], &uri));
                decoded = super::percent_decode_str(&decoded).decode_utf8_lossy().into_owned();
            }
        }
    }
}
