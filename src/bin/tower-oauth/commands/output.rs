//! Printing a command's result for people. With `--json` the same value is printed as it is.

use std::io::{ErrorKind, Write};
use std::time::SystemTime;

use anyhow::Result;
use serde_json::Value;

/// Columns that come first, in this order. The others follow by name.
const LEADING: [&str; 4] = ["active", "id", "client_id", "username"];

/// A reader that has gone, as `head` does, is no error.
pub fn print(text: &str) -> Result<()> {
    match writeln!(std::io::stdout(), "{text}") {
        Err(error) if error.kind() != ErrorKind::BrokenPipe => Err(error.into()),
        _ => Ok(()),
    }
}

pub fn time(time: SystemTime) -> String {
    humantime::format_rfc3339_seconds(time).to_string()
}

/// An object as names and values, and a list of objects as a table.
pub fn render(value: &Value) -> String {
    let rows: Vec<Vec<String>> = match value {
        Value::Array(items) if items.is_empty() => return "None.".into(),
        Value::Array(items) => {
            let names = names(&items[0]);
            let rows =
                items.iter().map(|item| names.iter().map(|name| cell(&item[name])).collect());
            [names.iter().map(|name| name.to_uppercase()).collect()]
                .into_iter()
                .chain(rows)
                .collect()
        }
        object => {
            names(object).into_iter().map(|name| vec![name.into(), cell(&object[name])]).collect()
        }
    };
    let width =
        |column: usize| rows.iter().map(|row| row[column].chars().count()).max().unwrap_or(0);
    let widths: Vec<_> = (0..rows.first().map_or(0, Vec::len)).map(width).collect();
    let line = |row: &Vec<String>| {
        let cells = row.iter().zip(&widths).map(|(cell, width)| format!("{cell:width$}"));
        cells.collect::<Vec<_>>().join("  ").trim_end().to_owned()
    };
    rows.iter().map(line).collect::<Vec<_>>().join("\n")
}

fn names(object: &Value) -> Vec<&str> {
    let mut names: Vec<_> =
        object.as_object().into_iter().flatten().map(|(name, _)| name.as_str()).collect();
    names.sort_by_key(|name| {
        LEADING.iter().position(|leading| leading == name).unwrap_or(LEADING.len())
    });
    names
}

/// Strangers write some of this, so nothing in it may steer the terminal.
fn cell(value: &Value) -> String {
    let text = match value {
        Value::Null => "-".into(),
        Value::String(text) => text.clone(),
        Value::Array(items) if items.is_empty() => "-".into(),
        Value::Array(items) => items.iter().map(cell).collect::<Vec<_>>().join(","),
        other => other.to_string(),
    };
    text.replace(char::is_control, "?")
}
