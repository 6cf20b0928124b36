//! `excludedPaths`: the paths that need no credentials.

/// Exact paths, and trees written as `/public/*`.
#[derive(Debug, Clone, Default)]
pub(crate) struct ExcludedPaths {
    exact: Vec<String>,
    trees: Vec<String>,
}

impl ExcludedPaths {
    pub(crate) fn new<'a>(patterns: impl IntoIterator<Item = &'a str>) -> Result<Self, String> {
        let mut paths = Self::default();
        for pattern in patterns {
            let path = pattern.strip_suffix('*').unwrap_or(pattern);
            if !is_plain(path) || path.contains(['*', '?']) {
                return Err(format!("{pattern:?} is neither a plain path, like /health, nor a tree, like /public/*"));
            }
            if path == pattern {
                paths.exact.push(path.to_owned());
            } else {
                paths.trees.push(path.trim_end_matches('/').to_owned());
            }
        }
        Ok(paths)
    }

    /// `path` has no query and is not decoded.
    pub(crate) fn contains(&self, path: &str) -> bool {
        let listed =
            self.exact.iter().any(|exact| exact == path) || self.trees.iter().any(|tree| below(path, tree).is_some());
        listed && is_plain(path) && below(path, "/_auth").is_none()
    }
}

/// What is left of `path` after `prefix`, if that ends at a segment boundary.
pub(crate) fn below<'a>(path: &'a str, prefix: &str) -> Option<&'a str> {
    path.strip_prefix(prefix).filter(|rest| rest.is_empty() || rest.starts_with(['/', '?']))
}

/// Whether every server would find the same segments in `path`, however it decodes and tidies.
fn is_plain(path: &str) -> bool {
    let harmless_escape = |after: &str| {
        let hex = after.get(..2).filter(|hex| hex.bytes().all(|digit| digit.is_ascii_hexdigit()));
        // C0 and C1 start overlong UTF-8, which old decoders turn into dots and slashes.
        hex.and_then(|hex| u8::from_str_radix(hex, 16).ok())
            .is_some_and(|byte| !byte.is_ascii_control() && !b"./\\;%?#\xC0\xC1".contains(&byte))
    };
    path.starts_with('/')
        && !path.contains("//")
        && path.bytes().all(|byte| byte.is_ascii_graphic() && !b"\\;#".contains(&byte))
        && path.split('/').all(|segment| segment != "." && !segment.starts_with(".."))
        && path.split('%').skip(1).all(harmless_escape)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn whole_segments_match() {
        let paths = ExcludedPaths::new(["/health", "/public/*", "/_auth/*"]).unwrap();
        for path in ["/health", "/public", "/public/", "/public/a/b.css", "/public/a%20b", "/public/.well-known"] {
            assert!(paths.contains(path), "{path}");
        }
        for path in ["/healthz", "/health/", "/Health", "/publicity", "/x/public/a", "/_auth/api/tokens", ""] {
            assert!(!paths.contains(path), "{path}");
        }
    }

    #[test]
    fn patterns_that_could_never_match_are_errors() {
        for pattern in ["health", "/a/*/b", "/a/**", "/a/../b", "/a?b", "*"] {
            assert!(ExcludedPaths::new([pattern]).is_err(), "{pattern}");
        }
    }

    #[test]
    fn no_decoding_takes_an_excluded_path_out_of_its_tree() {
        let paths = ExcludedPaths::new(["/public/*"]).unwrap();
        let pieces = &["/", "/", ".", "..", "%2e", "%2F", "%5c", "%25", "2e", "\\", ";", "%3B", "a", "a", "%41", "%"];
        let excluded =
            crate::noise::strings(pieces).map(|tail| format!("/public/{tail}")).filter(|path| paths.contains(path));
        let mut seen = 0;
        for path in excluded {
            let decode = |text: &str| percent_encoding::percent_decode_str(text).decode_utf8_lossy().into_owned();
            let decoded = decode(&decode(&path)).replace('\\', "/");
            assert!(decoded.split(['/', ';']).all(|segment| segment != ".."), "{path}");
            seen += 1;
        }
        assert!(seen > 1000);
    }
}
