//! Walking an XML document by namespace and name.

use uppsala::{Document, NodeId, Parser};

use crate::clock::Timestamp;

pub(crate) const SAML: &str = "urn:oasis:names:tc:SAML:2.0:assertion";
const MAX_DEPTH: u32 = 32;
/// Canonicalisation is slow on many nodes, and runs before the signature is known to be good.
const MAX_MARKUP: usize = 4096;

/// At least the number of elements and attributes. An end tag is neither, and an `=` starts an attribute's
/// value only before a quote.
fn count_markup(text: &str) -> usize {
    let tags = text.split('<').skip(1).filter(|rest| !rest.starts_with('/'));
    let values = text.split('=').skip(1).filter(|rest| rest.trim_start().starts_with(['"', '\'']));
    tags.count() + values.count()
}

pub(crate) fn parse(text: &str) -> Result<Document<'_>, &'static str> {
    if count_markup(text) > MAX_MARKUP {
        return Err(
            "the assertion has too many elements and attributes: have its issuer send at most 4,096, such as by leaving groups out",
        );
    }
    let parser = Parser::new().with_forbid_dtd(true).with_max_depth(MAX_DEPTH);
    parser
        .parse(text)
        .map_err(|_| "the assertion must be well-formed XML, without a DTD, at most 32 deep")
}

#[derive(Clone, Copy)]
pub(crate) struct Element<'a> {
    pub(crate) document: &'a Document<'a>,
    pub(crate) id: NodeId,
}

impl<'a> Element<'a> {
    pub(crate) fn root(document: &'a Document<'a>) -> Option<Self> {
        Some(Self { document, id: document.document_element()? })
    }

    pub(crate) fn is(self, namespace: &str, name: &str) -> bool {
        self.document
            .element(self.id)
            .is_some_and(|element| element.matches_name_ns(namespace, name))
    }

    /// One without a namespace: `x:ID` is not `ID`.
    pub(crate) fn attribute(self, name: &str) -> Option<&'a str> {
        let mut attributes = self.document.element(self.id)?.attributes.iter();
        attributes
            .find(|attribute| attribute.name.matches(None, name))
            .map(|attribute| &*attribute.value)
    }

    pub(crate) fn time(self, name: &str) -> Result<Option<Timestamp>, &'static str> {
        let time = self.attribute(name).map(|text| {
            parse_time(text.trim())
                .ok_or("the assertion has a time that is not in UTC, and has no offset from it")
        });
        time.transpose()
    }

    /// All of it: a comment, which no signature covers, must not cut a name short. Only XML's own
    /// white space is trimmed, so that no other name becomes this one.
    pub(crate) fn text(self) -> String {
        self.document.text_content_deep(self.id).trim_matches([' ', '\t', '\r', '\n']).into()
    }

    pub(crate) fn elements(self) -> impl Iterator<Item = Self> {
        let children = self.document.children_iter(self.id);
        children
            .filter(move |id| self.document.element(*id).is_some())
            .map(move |id| Self { id, ..self })
    }

    pub(crate) fn children(self, namespace: &str, name: &str) -> impl Iterator<Item = Self> {
        self.elements().filter(move |child| child.is(namespace, name))
    }

    pub(crate) fn only_child(self, namespace: &str, name: &str) -> Option<Self> {
        let mut children = self.children(namespace, name);
        children.next().filter(|_| children.next().is_none())
    }
}

/// SAML wants UTC, and a time with an offset is as certain.
fn parse_time(text: &str) -> Option<Timestamp> {
    let in_utc = |text: &str| humantime::parse_rfc3339(text).ok();
    if text.ends_with('Z') {
        return in_utc(text).map(Into::into);
    }
    let (local, offset) = text.split_at_checked(text.len().checked_sub(6)?)?;
    let local = in_utc(&format!("{local}Z"))?;
    let (sign, offset) = offset.split_at_checked(1)?;
    let offset =
        in_utc(&format!("1970-01-01T{offset}:00Z"))?.duration_since(std::time::UNIX_EPOCH).ok()?;
    match sign {
        "+" => local.checked_sub(offset),
        "-" => local.checked_add(offset),
        _ => None,
    }
    .map(Into::into)
}
