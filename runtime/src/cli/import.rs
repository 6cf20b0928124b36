//! Reads a file of DataHub's token records, and sends it in batches.

use std::path::Path;

use anyhow::{Context, anyhow, ensure};
use serde_json::{Value, json};

use super::client::Client;
use crate::{files, token::ImportedRecord};

const MAX_FILE: u64 = 1 << 30;
const BATCH: usize = 5000;

/// Returns how many were imported, and how many skipped.
pub(super) async fn run(client: &Client, file: &Path) -> anyhow::Result<(u64, u64)> {
    let records = records(&files::read_text(file, MAX_FILE)?).with_context(|| file.display().to_string())?;
    let (mut imported, mut skipped) = (0, 0);
    for batch in records.chunks(BATCH) {
        let reply = client.post("tokens/import", &json!({"tokens": batch})).await;
        let reply =
            reply.with_context(|| format!("stopped after {} records; importing again is safe", imported + skipped))?;
        imported += reply["imported"].as_u64().unwrap_or(0);
        skipped += reply["skipped"].as_u64().unwrap_or(0);
    }
    Ok((imported, skipped))
}

/// Checks them all here, so that a bad one late in the file stops the import before it starts.
fn records(text: &str) -> anyhow::Result<Vec<Value>> {
    ensure!(!text.trim().is_empty(), "the file is empty");
    for (number, line) in (1..).zip(text.lines()) {
        files::check_decoded(line).map_err(|cause| anyhow!("line {number} {cause}"))?;
    }
    let mut records = Vec::new();
    for value in serde_json::Deserializer::from_str(text).into_iter::<Value>() {
        let mut value = value.context("not valid JSON")?;
        if let Some(message) = value["errors"][0]["message"].as_str() {
            anyhow::bail!("this reply holds `errors`: {message}");
        }
        let list = ["/data/listAccessTokens/tokens", "/tokens"]
            .iter()
            .find_map(|path| value.pointer_mut(path).map(Value::take));
        match list.unwrap_or(value) {
            Value::Array(list) => records.extend(list),
            record => records.push(record),
        }
    }
    for (number, record) in (1..).zip(&records) {
        let record: ImportedRecord =
            serde_path_to_error::deserialize(record).with_context(|| format!("record {number}"))?;
        record.into_info().with_context(|| format!("record {number}"))?;
    }
    Ok(records)
}
