//! The pages' languages. Each is a gettext PO file whose `msgid`s are the English texts.

use std::collections::HashMap;

use http::HeaderMap;
use http::header::ACCEPT_LANGUAGE;

const KOREAN: &str = include_str!("ko.po");

pub(super) struct Language {
    pub(super) tag: String,
    texts: HashMap<String, String>,
}

/// English comes first.
pub(super) struct Languages(Vec<Language>);

impl Languages {
    pub(super) fn built_in() -> Result<Self, String> {
        let mut all = Self(vec![Language { tag: "en".into(), texts: HashMap::new() }]);
        all.add("ko", KOREAN).map(|()| all)
    }

    /// Its texts take the place of those that the language has already.
    pub(super) fn add(&mut self, tag: &str, po: &str) -> Result<(), String> {
        if !crate::protocol::client_metadata::is_language_tag(tag) {
            return Err("its name must be a language tag, like fr or pt-BR".into());
        }
        let texts = read(po)?;
        match self.0.iter_mut().find(|language| language.tag.eq_ignore_ascii_case(tag)) {
            Some(known) => known.texts.extend(texts),
            None => self.0.push(Language { tag: tag.into(), texts }),
        }
        Ok(())
    }

    /// The first that is wanted and that there is, or one of its kin (RFC 4647 §3.4).
    pub(super) fn best(&self, wanted: &[String]) -> &Language {
        let closest = |wanted: &String| {
            let shared = |language: &Language| {
                language
                    .tag
                    .split('-')
                    .zip(wanted.split('-'))
                    .take_while(|(a, b)| a.eq_ignore_ascii_case(b))
                    .count()
            };
            self.0
                .iter()
                .filter(|language| shared(language) > 0)
                .min_by_key(|language| (std::cmp::Reverse(shared(language)), language.tag.len()))
        };
        wanted.iter().find_map(closest).unwrap_or(&self.0[0])
    }
}

fn read(po: &str) -> Result<HashMap<String, String>, String> {
    // polib panics on a line without its quotes, and on a text or a bare `#` before any keyword. It joins
    // entries that no blank line parts.
    let mut tidy = String::new();
    let mut is_after_text = false;
    let mut has_begun = false;
    for (index, line) in po.trim_start_matches('\u{feff}').lines().map(str::trim).enumerate() {
        let (keyword, quoted) = line.split_at(line.find('"').unwrap_or(line.len()));
        let is_comment = line.starts_with('#');
        if is_comment && !line.starts_with("#, ") {
            continue;
        }
        let is_entry = (matches!(keyword.trim(), "msgid" | "msgstr" | "msgctxt")
            || (keyword.is_empty() && has_begun))
            && quoted.len() > 1
            && quoted.ends_with('"');
        if !line.is_empty() && !is_comment && !is_entry {
            return Err(format!(
                "line {} must be a comment, or msgid or msgstr with a text in quotes",
                index + 1
            ));
        }
        has_begun |= is_entry;
        let starts_entry = is_after_text
            && (is_comment || keyword.starts_with("msgid") || keyword.starts_with("msgctxt"));
        is_after_text = keyword.starts_with("msgstr") || (is_after_text && !starts_entry);
        tidy += if starts_entry { "\n" } else { "" };
        tidy += &if is_entry && !keyword.is_empty() {
            format!("{} {quoted}\n", keyword.trim())
        } else {
            format!("{line}\n")
        };
    }
    if !tidy.contains("msgid \"\"\nmsgstr") {
        tidy.insert_str(0, "msgid \"\"\nmsgstr \"Content-Type: text/plain; charset=UTF-8\\n\"\n\n");
    }
    let catalog =
        polib::po_file::parse_from_reader(tidy.as_bytes()).map_err(|error| error.to_string())?;
    let done = catalog.messages().filter(|message| message.is_translated() && !message.is_fuzzy());
    let mut texts = HashMap::new();
    for (english, text) in
        done.filter_map(|message| Some((message.msgid(), message.msgstr().ok()?)))
    {
        // A warning that has lost its host or its name would mislead.
        if let Some(name) = pieces(english)
            .filter_map(|(_, name)| name)
            .find(|name| !pieces(text).any(|(_, own)| own == Some(name)))
        {
            return Err(format!("the translation of {english:?} lacks {{{name}}}"));
        }
        texts.insert(english.into(), text.into());
    }
    Ok(texts)
}

/// The runs of plain text in a template, each with the `{name}` that follows it.
pub(super) fn pieces(template: &str) -> impl Iterator<Item = (&str, Option<&str>)> {
    template.split_inclusive('}').map(|piece| {
        match piece.strip_suffix('}').and_then(|piece| piece.rsplit_once('{')) {
            Some((text, name)) => (text, Some(name)),
            None => (piece, None),
        }
    })
}

impl Language {
    pub(super) fn text<'a>(&'a self, english: &'a str) -> &'a str {
        self.texts.get(english).map_or(english, String::as_str)
    }

    /// An error's description, which may have been made from a template. `None` if it has no translation.
    pub(super) fn description(&self, english: &str) -> Option<String> {
        if let Some(text) = self.texts.get(english) {
            return Some(text.clone());
        }
        let fitting = self
            .texts
            .iter()
            .filter_map(|(template, text)| Some((template, text, values_in(english, template)?)));
        let (_, text, values) = fitting.max_by_key(|(template, ..)| template.len())?;
        let value = |name| {
            values
                .iter()
                .find(|(own, _)| Some(*own) == name)
                .map_or("", |(_, value)| self.text(value))
        };
        Some(pieces(text).flat_map(|(plain, name)| [plain, value(name)]).collect())
    }
}

/// What stands in `text` for each name of `template`, if it was made from that.
fn values_in<'a>(text: &'a str, template: &'a str) -> Option<Vec<(&'a str, &'a str)>> {
    let mut rest = text;
    let mut open = None;
    let mut values = Vec::new();
    for (plain, name) in pieces(template) {
        rest = match std::mem::replace(&mut open, name) {
            None => rest.strip_prefix(plain)?,
            Some(name) => {
                rest.split_once(plain).inspect(|(value, _)| values.push((name, *value)))?.1
            }
        };
    }
    values.extend(open.map(|name| (name, std::mem::take(&mut rest))));
    rest.is_empty().then_some(values)
}

/// The languages of `ui_locales`, and then the browser's, most wanted first (RFC 9110 §12.5.4).
pub(super) fn wanted(ui_locales: Option<&str>, headers: &HeaderMap) -> Vec<String> {
    let header = headers.get(ACCEPT_LANGUAGE).and_then(|value| value.to_str().ok());
    let ranges = header.unwrap_or_default().split(',').take(32).filter_map(|range| {
        let (tag, weight) = range.split_once(';').unwrap_or((range, "q=1"));
        let weight: f32 = weight.trim().get(2..)?.parse().ok()?;
        (weight > 0.0).then_some((tag.trim(), weight))
    });
    let mut ranges: Vec<_> = ranges.collect();
    ranges.sort_by(|a, b| b.1.total_cmp(&a.1));
    let named = ui_locales.unwrap_or_default().split_whitespace().take(32);
    named.chain(ranges.into_iter().map(|(tag, _)| tag)).map(String::from).collect()
}
