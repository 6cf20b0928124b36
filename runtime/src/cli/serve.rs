//! `serve` and `kafka`: the commands that load the whole config and keep running.

use std::{
    net::{Ipv4Addr, SocketAddr, SocketAddrV4},
    sync::Arc,
    time::Duration,
};

use anyhow::Context;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};
use tokio::{
    net::TcpSocket,
    signal::unix::{Signal, SignalKind, signal},
    sync::watch,
};

use super::{
    output::{explain_error, say},
    running,
    setup::Setup,
};
use crate::{
    actor::ROOT,
    config::{Config, Listen},
    error::Error,
    operations::Operations,
    runtime::{Portcullis, Purpose},
    server::{
        Server,
        listener::{self, ServerCertificate, local},
    },
};

pub(super) const DEFAULT_ADDRESS: SocketAddr = SocketAddr::V4(SocketAddrV4::new(Ipv4Addr::LOCALHOST, 9002));

#[derive(clap::Args)]
pub(super) struct Args {
    /// The address to listen on, instead of the config's [default: 127.0.0.1:9002]
    #[arg(long, env = "PORTCULLIS_LISTEN", value_name = "ADDR")]
    listen: Option<Listen>,
}

impl Args {
    pub(super) fn address(&self, config: &Config) -> anyhow::Result<SocketAddr> {
        let address = self.listen.or(config.file.listen).map_or(DEFAULT_ADDRESS, |listen| listen.0);
        let overlaps = |Listen(admin): Listen| {
            let same_host = admin.ip() == address.ip() || admin.ip().is_unspecified() || address.ip().is_unspecified();
            admin.port() == address.port() && admin.port() != 0 && admin.is_ipv4() == address.is_ipv4() && same_host
        };
        if config.file.server.admin_listen.is_some_and(overlaps) {
            let error = Error::invalid(format_args!("must not overlap {address}, where the server listens"));
            return Err(config.blame("server.adminListen", error).into());
        }
        Ok(address)
    }
}

pub(super) async fn prepare(
    setup: &Setup,
    config: &Config,
    purpose: Purpose,
) -> anyhow::Result<(Portcullis, Server, Option<ServerCertificate>)> {
    let tls = config
        .file
        .tls
        .as_ref()
        .map(ServerCertificate::load)
        .transpose()
        .map_err(|error| config.blame("tls", error))?;
    let portcullis = setup.start(config, purpose).await?;
    Ok((portcullis.clone(), Server::new(portcullis, config)?, tls))
}

pub(super) fn chain_names(portcullis: &Portcullis) -> String {
    portcullis.live().chain.entries().iter().map(|entry| &*entry.name).collect::<Vec<_>>().join(", ")
}

pub(super) async fn serve(args: &Args, setup: &Setup) -> anyhow::Result<()> {
    let hangups = signal(SignalKind::hangup())?;
    // With SIGXFSZ handled, exceeding a file-size limit fails one write instead of ending the process.
    let _file_too_large = signal(SignalKind::from_raw(rustix::process::Signal::XFSZ.as_raw()))?;
    let most_files = getrlimit(Resource::Nofile).maximum;
    let _ = setrlimit(Resource::Nofile, Rlimit { current: most_files, maximum: most_files });

    let (config, data_dir) = (setup.load()?, setup.data_dir()?);
    let address = args.address(&config)?;
    let (portcullis, server, tls) = prepare(setup, &config, Purpose::Serve).await?;
    server.assertions.start(&portcullis).await.map_err(|error| config.blame("assertion", error))?;
    let server = Arc::new(server);
    let socket = bind(address).with_context(|| format!("cannot listen on {address}"))?;
    let (leaving, delay) = (server.operations.clone(), config.file.server.shutdown_delay.0);
    serve_admin(&server.operations, &config)?;
    let stop = stop_signal(delay, move || leaving.announce_shutdown())?;
    let local = match local::bind(&data_dir).await {
        Ok(socket) => {
            // This fails without a home directory to write to. Commands must then name the deployment.
            let _ = running::announce(&data_dir).await;
            Some(tokio::spawn(local::serve(server.clone(), socket, data_dir.clone(), stop.clone())))
        }
        Err(error) => {
            tracing::warn!(
                cause = error.to_string(),
                "commands on this machine will need --server and --token to reach this server"
            );
            None
        }
    };

    let url = format!("{}://{}", if tls.is_some() { "https" } else { "http" }, socket.local_addr()?);
    greet(&portcullis, setup, &url).await?;
    tracing::info!(
        url,
        chain = chain_names(&portcullis),
        data_dir = data_dir.display().to_string(),
        max_connections = server.capacity.clients,
        "listening"
    );
    if let Some(certificate) = tls.clone() {
        tokio::spawn(certificate.follow_files());
    }
    tokio::select! {
        () = listener::serve(server, socket, tls.as_ref(), stop) => {}
        () = reload_on(hangups, &portcullis, tls.as_ref(), setup, &config) => {}
    }
    if let Some(local) = local {
        local.await?;
    }
    finish(&portcullis).await;
    Ok(())
}

#[cfg(feature = "kafka")]
pub(super) async fn kafka(setup: &Setup) -> anyhow::Result<()> {
    let hangups = signal(SignalKind::hangup())?;
    let config = setup.load()?;
    let settings = config.file.kafka.as_ref().context("the config file has no `kafka` section")?;
    config.warn_of_an_open_gate();
    let portcullis = setup.start(&config, Purpose::Serve).await?;
    let gate = crate::kafka::Gate::connect(portcullis.clone(), settings)
        .await
        .map_err(|error| config.blame("kafka", error))?;
    let operations = Operations::new(portcullis.clone(), Some(gate.workload()));
    serve_admin(&operations, &config)?;
    tokio::select! {
        result = gate.run(stop_signal(Duration::ZERO, move || operations.announce_shutdown())?) => result?,
        () = reload_on(hangups, &portcullis, None, setup, &config) => {}
    }
    finish(&portcullis).await;
    Ok(())
}

fn serve_admin(operations: &Operations, config: &Config) -> anyhow::Result<()> {
    if let Some(Listen(address)) = config.file.server.admin_listen {
        let socket = bind(address).with_context(|| format!("server.adminListen: cannot listen on {address}"))?;
        tracing::info!(url = format!("http://{}", socket.local_addr()?), "serving health and metrics");
        tokio::spawn(operations.clone().serve(socket));
    }
    Ok(())
}

fn bind(address: SocketAddr) -> std::io::Result<tokio::net::TcpListener> {
    let socket = if address.is_ipv4() { TcpSocket::new_v4() } else { TcpSocket::new_v6() }?;
    socket.set_reuseaddr(true)?;
    socket.bind(address)?;
    socket.listen(4096)
}

/// On standard output, which is not the log: it may hold the root password.
async fn greet(portcullis: &Portcullis, setup: &Setup, url: &str) -> anyhow::Result<()> {
    say!("Portcullis is listening on {url}. To try it:\n");
    say!("  TOKEN=$(portcullis token create{})", setup.flags());
    say!("  curl -H \"Authorization: Bearer $TOKEN\" {url}/_auth/whoami");
    say!("  portcullis guest new my-guest --lang python\n");
    say!("The console is at {url}/_auth/ui");
    match portcullis.ensure_root_password().await {
        Ok(Some(password)) => say!("Sign in as {ROOT}. This password is shown only once: {}", password.expose()),
        Ok(None) => {}
        Err(error) => tracing::warn!(cause = error.to_string(), "cannot give the root user a password"),
    }
    Ok(())
}

/// Closes `delay` after SIGTERM, or at once on SIGINT. `announce` is called when either arrives.
fn stop_signal(delay: Duration, announce: impl FnOnce() + Send + 'static) -> std::io::Result<watch::Receiver<()>> {
    let (mut interrupt, mut terminate) = (signal(SignalKind::interrupt())?, signal(SignalKind::terminate())?);
    let (stop, stopped) = watch::channel(());
    tokio::spawn(async move {
        let delay = tokio::select! { _ = interrupt.recv() => Duration::ZERO, _ = terminate.recv() => delay };
        announce();
        tracing::info!(delay_seconds = delay.as_secs_f64(), "shutting down");
        let _ = tokio::time::timeout(delay, interrupt.recv()).await;
        drop(stop);
    });
    Ok(stopped)
}

async fn reload_on(
    mut hangups: Signal,
    portcullis: &Portcullis,
    certificate: Option<&ServerCertificate>,
    setup: &Setup,
    started_with: &Config,
) {
    while hangups.recv().await.is_some() {
        if let Some(certificate) = certificate {
            certificate.reload().await;
        }
        let reload = async {
            let config = setup.load()?;
            portcullis.reload(&config).await?;
            anyhow::Ok(started_with.needs_restart_for(&config))
        };
        match reload.await {
            Ok(false) => tracing::info!(chain = chain_names(portcullis), "reloaded"),
            Ok(true) => tracing::warn!(
                chain = chain_names(portcullis),
                "reloaded the chain; the file's other changes, secrets included, need a restart"
            ),
            Err(error) => tracing::error!(cause = explain_error(&error), "cannot reload; the old chain keeps serving"),
        }
    }
}

async fn finish(portcullis: &Portcullis) {
    if let Err(error) = portcullis.flush().await {
        tracing::warn!(cause = error.to_string(), "cannot record the last uses of tokens");
    }
}
