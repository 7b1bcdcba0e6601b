//! From `server.pages` to a theme.

use anyhow::Result;
use tower_oauth::server::Theme;

use super::{ConfigFile, schema};

const IMAGES: [(&str, &str); 7] = [
    ("svg", "svg+xml"),
    ("png", "png"),
    ("jpg", "jpeg"),
    ("jpeg", "jpeg"),
    ("gif", "gif"),
    ("webp", "webp"),
    ("avif", "avif"),
];

impl ConfigFile {
    pub(super) fn theme(&self, pages: &schema::Pages) -> Result<Theme> {
        let mut theme = pages.name.iter().fold(Theme::new(), Theme::name);
        if let Some(path) = pages.logo.as_ref().map(|path| self.resolve(path)) {
            let error_at = |problem: String| self.error_at("server.pages.logo", problem);
            let extension = path.extension().unwrap_or_default();
            let (_, kind) = IMAGES
                .iter()
                .find(|(own, _)| extension.eq_ignore_ascii_case(own))
                .ok_or_else(|| {
                    error_at(format!(
                        "its name must end in one of: {}",
                        IMAGES.map(|(own, _)| own).join(", ")
                    ))
                })?;
            let image = std::fs::read(&path)
                .map_err(|error| error_at(format!("cannot read {}: {error}", path.display())))?;
            theme = theme.logo(&format!("image/{kind}"), image);
        }
        if let Some(path) = &pages.stylesheet {
            theme = theme.stylesheet(self.read_text("server.pages.stylesheet", path)?);
        }
        for (tag, path) in &pages.languages {
            theme = theme
                .language(tag, self.read_text(&format!("server.pages.languages.{tag}"), path)?);
        }
        Ok(theme)
    }
}
