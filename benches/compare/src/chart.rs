//! The chart of `docs/performance.md`, written to the file that `CHART` names.

use std::fmt::Write;

pub fn draw(bars: &[(&str, f64)]) {
    let Ok(path) = std::env::var("CHART") else { return };
    let height = 50 + 30 * bars.len();
    let mut svg = format!(
        r##"<svg xmlns="http://www.w3.org/2000/svg" width="680" height="{height}" font-family="sans-serif" font-size="14">
<rect width="100%" height="100%" fill="#fff"/>
<text x="12" y="24" font-weight="bold">client_credentials: requests per second of server CPU, with bare hyper as 1</text>
"##
    );
    for (index, (name, share)) in bars.iter().enumerate() {
        let (y, width) = (42 + 30 * index, (share * 400.0).round());
        let color = if name.starts_with("tower-oauth") { "#1f5fd6" } else { "#98a2ad" };
        let (baseline, end) = (y + 15, 226.0 + width);
        let _ = writeln!(
            svg,
            r#"<text x="210" y="{baseline}" text-anchor="end">{name}</text><rect x="220" y="{y}" width="{width}" height="20" fill="{color}"/><text x="{end}" y="{baseline}">{share:.2}</text>"#
        );
    }
    std::fs::write(path, svg + "</svg>\n").unwrap();
}
