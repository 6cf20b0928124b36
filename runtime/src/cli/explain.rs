//! `portcullis explain`, and how a step of the chain is shown.

use std::{
    fmt::Write,
    net::IpAddr,
    path::{Path, PathBuf},
};

use anyhow::Context;
use clap::Args;
use serde_json::Value;

use super::{
    client::Remote,
    output::{field, printable},
    setup::Setup,
};
use crate::{api::explain::Question, files, runtime::Purpose};

#[derive(Args)]
pub(super) struct RequestArgs {
    /// A header of the request; repeat for more
    #[arg(short = 'H', long = "header", value_name = "NAME: VALUE")]
    headers: Vec<String>,
    /// The request's method
    #[arg(long, default_value = "GET")]
    method: String,
    /// Its host and port
    #[arg(long, default_value = "localhost")]
    authority: String,
    /// Its path, with the query
    #[arg(long, default_value = "/")]
    path: String,
    /// The client's IP address
    #[arg(long, value_name = "IP")]
    client_address: Option<IpAddr>,
    /// A PEM file with the client's certificate, which is taken as verified
    #[arg(long, value_name = "FILE")]
    client_certificate: Option<PathBuf>,
}

impl RequestArgs {
    pub(super) fn question(&self) -> anyhow::Result<Question> {
        let split = |header: &String| header.split_once(':').map(|(name, value)| (name.to_owned(), value.to_owned()));
        Ok(Question {
            headers: self
                .headers
                .iter()
                .map(split)
                .collect::<Option<_>>()
                .context("-H takes a name, a colon and a value, like -H 'x-api-key: abc'")?,
            method: Some(self.method.clone()),
            authority: Some(self.authority.clone()),
            path: Some(self.path.clone()),
            client_address: self.client_address,
            client_certificate: self.client_certificate.as_deref().map(read_certificate).transpose()?,
        })
    }
}

/// Only the first certificate, since the file may hold its private key too.
pub(super) fn read_certificate(file: &Path) -> anyhow::Result<String> {
    const END: &str = "-----END CERTIFICATE-----";
    let text = files::read_text(file, files::MAX_TEXT)?;
    let block = text.find("-----BEGIN CERTIFICATE-----").and_then(|start| text[start..].split_once(END));
    let (block, _) = block.with_context(|| format!("{} holds no PEM certificate", file.display()))?;
    Ok(format!("{block}{END}\n"))
}

pub(super) async fn run(request: &RequestArgs, remote: &Remote, setup: &Setup) -> anyhow::Result<()> {
    let question = request.question()?;
    let answer = remote.connect(setup, Purpose::Serve).await?.post("explain", &question).await?;
    let steps: String = answer["steps"].as_array().into_iter().flatten().map(describe).collect();
    let accepted = |step: &Value| step["outcome"] == "accept" && step["shadow"] != true;
    let ending = match &answer["identity"] {
        // A request can be refused before the first entry, or after one has accepted. No step then shows why.
        Value::Null if steps.is_empty() || answer["steps"].as_array().into_iter().flatten().any(accepted) => {
            format!("refused as {} ({})", field(&answer, "code"), field(&answer, "reason"))
        }
        Value::Null => format!("refused as {}", field(&answer, "code")),
        identity if steps.is_empty() => format!(
            "allowed as {} without asking the chain: the path is excluded, it is a preflight, or authentication is off",
            field(&identity["actor"], "id")
        ),
        identity => format!("allowed as {}", field(&identity["actor"], "id")),
    };
    remote.print(&answer, format_args!("{steps}{}: {ending}", answer["status"]))
}

/// One step, on a line or more.
pub(super) fn describe(step: &Value) -> String {
    let shadow = if step["shadow"] == true { " (shadow)" } else { "" };
    let mut text = format!("{}{shadow}: {}\n", field(step, "name"), field(step, "outcome"));
    let mut detail = |label: &str, value: &str| {
        for (index, line) in value.lines().enumerate() {
            let _ = writeln!(text, "  {:<11}{}", if index == 0 { label } else { "" }, printable(line));
        }
    };
    if step["actor"].is_object() {
        detail("actor", &format!("{} ({})", field(&step["actor"], "id"), field(&step["actor"], "type")));
    }
    if step["attributes"].as_object().is_some_and(|attributes| !attributes.is_empty()) {
        detail("attributes", &field(step, "attributes"));
    }
    for key in ["reason", "output", "backtrace"] {
        detail(key, step[key].as_str().unwrap_or_default());
    }
    detail("fuel", &field(step, "fuel"));
    detail(
        "memory",
        &step["memory"].as_u64().map(|bytes| format!("{} KiB at its peak", bytes.div_ceil(1024))).unwrap_or_default(),
    );
    if step["outcome"] != "skip" {
        detail("time", &format!("{:.3} ms", step["micros"].as_f64().unwrap_or(0.0) / 1000.0));
        detail("optimised", step["optimised"].as_str().unwrap_or_default());
    }
    text
}
