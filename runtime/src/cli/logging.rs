//! Logs, to standard error.

use std::io::{IsTerminal, stderr};

use clap::{Args, ValueEnum};
use tracing::Level;
use tracing_subscriber::{filter::Targets, fmt, prelude::*};

use crate::policy::AUDIT;

#[derive(Args)]
#[command(next_help_heading = "Logging")]
pub(super) struct Logging {
    /// error, warn or info. Audit lines are written at any level [default: info for a server, otherwise warn]
    #[arg(long, global = true, env = "PORTCULLIS_LOG_LEVEL", value_name = "LEVEL")]
    log_level: Option<Level>,
    /// [default: json for a server that is not on a terminal, otherwise text]
    #[arg(long, global = true, env = "PORTCULLIS_LOG_FORMAT")]
    log_format: Option<Format>,
}

#[derive(Clone, Copy, ValueEnum)]
enum Format {
    Text,
    Json,
}

impl Logging {
    pub(super) fn start(&self, is_server: bool) {
        let level = self.log_level.unwrap_or(if is_server { Level::INFO } else { Level::WARN });
        // Our own lines only, at any level: libraries log headers, query parameters and guests' memory.
        let filter = Targets::new().with_target("portcullis", level).with_target(AUDIT, Level::INFO);
        let terminal = stderr().is_terminal();
        // Reporting that standard error is closed, on standard error, would panic.
        let layer = fmt::layer().with_writer(stderr).with_ansi(terminal).log_internal_errors(false);
        let layer = match self.log_format.unwrap_or(if is_server && !terminal { Format::Json } else { Format::Text }) {
            Format::Text => layer.boxed(),
            Format::Json => layer.json().flatten_event(true).boxed(),
        };
        tracing_subscriber::registry().with(layer).with(filter).init();
    }
}
