//! The `portcullis` command.

mod accounts;
mod assertion;
mod cases;
mod check;
mod client;
mod explain;
mod guest;
mod guest_args;
mod import;
mod logging;
mod maintenance;
mod new;
mod output;
mod running;
mod serve;
mod setup;
mod token;
mod trial;

use std::process::ExitCode;

use clap::{CommandFactory, Parser, Subcommand};

use self::{client::Remote, logging::Logging, output::say, setup::Setup};
use crate::sandbox::Compiler;

/// Answers "who is this?" for every HTTP request, with a chain of native and WebAssembly authenticators.
#[derive(Parser)]
#[command(name = "portcullis", version)]
struct Cli {
    #[command(subcommand)]
    command: Command,
    #[command(flatten)]
    setup: Setup,
    #[command(flatten)]
    remote: Remote,
    #[command(flatten)]
    logging: Logging,
}

#[derive(Subcommand)]
enum Command {
    /// Run the server
    Serve(serve::Args),
    /// Validate the config and load every guest in it
    Check(check::Args),
    /// Write, try, test and upload guests
    #[command(subcommand)]
    Guest(guest::Command),
    /// Issue, list, revoke, inspect and import tokens
    #[command(subcommand)]
    Token(token::Command),
    /// Create, list and delete service accounts
    #[command(subcommand)]
    ServiceAccount(accounts::Command),
    /// Rotate the key that signs assertions
    #[command(subcommand)]
    Assertion(assertion::Command),
    /// Show the chain's path for a request, entry by entry
    Explain(explain::RequestArgs),
    /// Authenticate Kafka events on their way to a trusted topic
    Kafka,
    /// Work on the store itself
    #[command(subcommand)]
    Store(maintenance::StoreCommand),
    /// Give the root user `datahub` a new password, and print it
    ResetRootPassword,
    /// Print the config file's JSON Schema, for editors
    Schema,
    /// Print a completion script for a shell
    Completions { shell: clap_complete::Shell },
}

/// Runs the command that the process's arguments name.
pub fn main() -> ExitCode {
    let _ = Compiler::init();
    let Cli { command, setup, remote, logging } = Cli::parse();
    let is_server = matches!(command, Command::Serve(_) | Command::Kafka);
    let result =
        logging.start(is_server).map_err(anyhow::Error::from).and_then(|()| on_runtime(run(command, &remote, &setup)));
    let kept_audit_lines = logging::finish(&setup).is_ok();
    match result {
        Ok(code) if kept_audit_lines => code,
        // Standard error is what failed, so the exit code is all that can say so.
        Ok(_) => ExitCode::FAILURE,
        Err(error) => {
            eprintln!("error: {}", output::printable_lines(&output::explain_error(&error)));
            ExitCode::FAILURE
        }
    }
}

fn on_runtime(work: impl Future<Output = anyhow::Result<ExitCode>>) -> anyhow::Result<ExitCode> {
    // On one core, the scheduler for many only adds cost.
    let mut builder = match std::thread::available_parallelism().map_or(1, usize::from) {
        1 => tokio::runtime::Builder::new_current_thread(),
        _ => tokio::runtime::Builder::new_multi_thread(),
    };
    let runtime = builder.enable_all().build()?;
    let result = runtime.block_on(work);
    runtime.shutdown_timeout(std::time::Duration::from_secs(2));
    result
}

async fn run(command: Command, remote: &Remote, setup: &Setup) -> anyhow::Result<ExitCode> {
    match command {
        Command::Guest(command) => return guest::run(command, remote, setup).await,
        Command::Token(command) => return token::run(command, remote, setup).await,
        Command::Serve(args) => serve::serve(&args, setup).await?,
        Command::Check(args) => check::run(&args, remote, setup).await?,
        Command::ServiceAccount(command) => accounts::run(command, remote, setup).await?,
        Command::Assertion(command) => assertion::run(command, remote, setup).await?,
        Command::Explain(request) => explain::run(&request, remote, setup).await?,
        #[cfg(feature = "kafka")]
        Command::Kafka => serve::kafka(setup).await?,
        #[cfg(not(feature = "kafka"))]
        Command::Kafka => anyhow::bail!("this build has no Kafka support; build with `--features kafka`"),
        Command::Store(command) => maintenance::store(command, remote, setup).await?,
        Command::ResetRootPassword => maintenance::reset_root_password(remote, setup).await?,
        Command::Schema => say!("{:#}", schemars::schema_for!(crate::config::File).as_value()),
        Command::Completions { shell } => {
            let mut script = Vec::new();
            clap_complete::generate(shell, &mut Cli::command(), "portcullis", &mut script);
            say!("{}", String::from_utf8_lossy(&script));
        }
    }
    Ok(ExitCode::SUCCESS)
}
