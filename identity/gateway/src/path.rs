//! Whether a path is public, read so that no application can take it for another.

use percent_encoding::percent_decode_str;

/// `None` for a path that servers read in different ways: one with `..`, `;`, a backslash, an
/// encoded separator or a second layer of encoding.
fn segments(uri: &str) -> Option<Vec<String>> {
    let path = uri.split('?').next()?.strip_prefix('/')?;
    let decoded = path.split('/').map(|segment| percent_decode_str(segment).decode_utf8().ok());
    let mut segments = Vec::new();
    for segment in decoded {
        match &*segment? {
            "" | "." => {}
            // Windows drops the spaces and dots at the end of a name.
            dots if dots.trim_end_matches(['.', ' ']).is_empty() => return None,
            odd if odd.contains(|c: char| c.is_control() || "/\\;%#?".contains(c)) => return None,
            plain => segments.push(plain.to_owned()),
        }
    }
    Some(segments)
}

pub fn is_pattern(pattern: &str) -> bool {
    let fixed = pattern.strip_suffix('*').filter(|rest| rest.ends_with('/')).unwrap_or(pattern);
    !fixed.contains(['*', '?']) && segments(fixed).is_some()
}

pub fn is_public(patterns: &[String], uri: &str) -> bool {
    let Some(path) = Some(uri).filter(|_| !patterns.is_empty()).and_then(segments) else {
        return false;
    };
    patterns.iter().any(|pattern| match pattern.strip_suffix('*') {
        Some(folder) => segments(folder).is_some_and(|folder| path.starts_with(&folder)),
        None => segments(pattern).is_some_and(|exact| exact == path),
    })
}

#[cfg(test)]
mod tests {
    #[test]
    fn only_a_path_with_one_reading_is_public() {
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
            let mut seen = uri.split('?').next().unwrap().to_owned();
            for _ in 0..3 {
                let resolved = url::Url::parse(&format!("http://app.test{seen}")).unwrap();
                let is_inside = resolved.path().starts_with("/static/");
                assert!(is_inside || !super::is_public(&["/static/*".to_owned()], &uri));
                seen = super::percent_decode_str(&seen).decode_utf8_lossy().into_owned();
            }
        }
    }
}
