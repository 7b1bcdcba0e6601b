//! Choosing a route so that no upstream can read the path as another route's.
//!
//! The path goes upstream as it came, and upstreams differ in what they decode, fold and drop. So
//! it is read twice, literally and as the most lenient of them would, and both must agree.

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

    pub fn collides_with(&self, other: &Self) -> bool {
        self.0.len() == other.0.len() && self.starts(&other.0, str::eq_ignore_ascii_case)
    }

    fn starts(&self, path: &[impl AsRef<str>], same: fn(&str, &str) -> bool) -> bool {
        path.len() >= self.0.len()
            && self.0.iter().zip(path).all(|(own, theirs)| same(own, theirs.as_ref()))
    }
}

/// The index of the longest prefix of `path`, by whole segments.
pub fn choose(prefixes: &[Prefix], path: &str) -> Result<Option<usize>, &'static str> {
    let literal: Vec<_> =
        path.strip_prefix('/').ok_or("the target must be a path")?.split('/').collect();
    let lenient = read_leniently(&literal)?;
    let longest = |matches: &dyn Fn(&Prefix) -> bool| {
        (0..prefixes.len())
            .filter(|index| matches(&prefixes[*index]))
            .max_by_key(|index| prefixes[*index].0.len())
    };
    let chosen = longest(&|prefix| prefix.starts(&literal, str::eq));
    match chosen.is_none()
        || chosen == longest(&|prefix| prefix.starts(&lenient, str::eq_ignore_ascii_case))
    {
        true => Ok(chosen),
        false => Err("the path is another spelling of a route's prefix: write that part plainly"),
    }
}

fn read_leniently(segments: &[&str]) -> Result<Vec<String>, &'static str> {
    const SLASHES: [char; 2] = ['/', '\\'];
    const ENDINGS: [char; 4] = [';', '?', '#', '\0'];
    let mut read = Vec::new();
    for segment in segments {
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
                name => read.push(name.to_uppercase().to_lowercase()),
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
