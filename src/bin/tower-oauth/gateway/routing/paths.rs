//! Prefixes, and the ways in which an upstream could read a path.

use std::borrow::Cow;

use percent_encoding::percent_decode_str;

const MAX_DECODINGS: usize = 4;

pub struct Prefix(Vec<String>);

impl Prefix {
    pub fn parse(text: &str) -> Result<Self, &'static str> {
        let is_plain = |segment: &str| {
            !segment.is_empty()
                && !segment.ends_with('.')
                && segment
                    .bytes()
                    .all(|byte| byte.is_ascii_alphanumeric() || b"-._~:@+=,$!".contains(&byte))
        };
        let segments = text.strip_prefix('/').map(|rest| rest.split_terminator('/'));
        match segments.filter(|segments| segments.clone().all(is_plain)) {
            Some(segments) => Ok(Self(segments.map(String::from).collect())),
            None => Err(
                r#"expected a plain path like "/api", without wildcards, escapes or dot segments"#,
            ),
        }
    }

    pub fn depth(&self) -> usize {
        self.0.len()
    }

    /// Without a final slash, and so empty for `/`.
    pub fn text(&self) -> String {
        self.0.iter().flat_map(|segment| ["/", segment]).collect()
    }

    pub fn collides_with(&self, other: &Self) -> bool {
        self.0.len() == other.0.len() && self.starts(&other.0, str::eq_ignore_ascii_case)
    }

    pub fn starts(&self, path: &[impl AsRef<str>], same: fn(&str, &str) -> bool) -> bool {
        path.len() >= self.0.len()
            && self.0.iter().zip(path).all(|(own, theirs)| same(own, theirs.as_ref()))
    }
}

/// The segments as the most lenient upstream would have them, after all that it decodes, folds and drops.
pub fn read_leniently<'a>(segments: &[&'a str]) -> Result<Vec<Cow<'a, str>>, &'static str> {
    const SLASHES: [char; 2] = ['/', '\\'];
    const ENDINGS: [char; 4] = [';', '?', '#', '\0'];
    let mut read = Vec::new();
    for segment in segments.iter().filter(|segment| !segment.is_empty()) {
        if segment.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_".contains(&byte)) {
            read.push(Cow::Borrowed(*segment));
            continue;
        }
        let decoded = decode_fully(segment)?;
        // Which of the two an upstream handles first would decide what the segments are.
        if decoded.find(ENDINGS).is_some_and(|ending| decoded[ending..].contains(SLASHES)) {
            return Err("the path has an escaped slash inside a path parameter");
        }
        for part in decoded.split(SLASHES) {
            let name = part.split(ENDINGS).next().unwrap_or_default().replace(char::is_control, "");
            // Windows drops final dots and spaces.
            match name.trim_start().trim_end_matches(|c: char| c == '.' || c.is_whitespace()) {
                "" if name.contains('.') => return Err("the path has a dot segment"),
                "" => {}
                name => read.push(name.to_uppercase().to_lowercase().into()),
            }
        }
    }
    Ok(read)
}

fn decode_fully(segment: &str) -> Result<String, &'static str> {
    let mut text = segment.to_owned();
    for _ in 0..MAX_DECODINGS {
        match percent_decode_str(&text).decode_utf8_lossy() {
            decoded if decoded == text => return Ok(text),
            decoded => text = decoded.into_owned(),
        }
    }
    Err("the path is escaped too many times")
}

/// What is left of `//host/path` for an upstream that reads its target as a URL.
pub fn without_authority(target: &str) -> Option<&str> {
    let rest = target.strip_prefix('/')?.strip_prefix(['/', '\\'])?.trim_start_matches(['/', '\\']);
    Some(rest.find(['/', '\\']).map_or("", |end| &rest[end..]))
}
