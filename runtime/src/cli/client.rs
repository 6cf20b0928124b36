//! Calls the API: on a server named by flag, on the one running here, or in this process if none is.

use std::{path::PathBuf, time::Duration};

use anyhow::{Context, bail, ensure};
use axum::body::Body;
use clap::Args;
use http::{HeaderValue, Method, header};
use hyper_util::rt::TokioIo;
use serde_json::Value;

use super::{output::say, running, serve::DEFAULT_ADDRESS, setup::Setup};
use crate::{
    config::Config,
    error::causes,
    net::{self, Origin, SafeUrl},
    runtime::Purpose,
    secret::Secret,
    server::{Server, listener::local},
};

/// An upload waits for its compilation, and for those ahead of it.
const TIMEOUT: Duration = Duration::from_secs(900);
const MAX_REPLY: usize = 64 << 20;

#[derive(Args)]
#[command(next_help_heading = "Calling a server")]
pub(super) struct Remote {
    /// The server's URL [default: the server of --config and --data-dir, or else the one that you are running]
    #[arg(long, global = true, env = "PORTCULLIS_SERVER", value_name = "URL")]
    server: Option<String>,
    /// The token to call it with
    #[arg(long, global = true, env = "PORTCULLIS_TOKEN", hide_env_values = true)]
    token: Option<Secret>,
    /// Print the server's reply as JSON
    #[arg(long, global = true)]
    pub(super) json: bool,
}

/// Where a listing starts and ends.
#[derive(Args)]
pub(super) struct Paging {
    /// How many to skip
    #[arg(long, default_value_t = 0)]
    start: u32,
    /// How many to show, up to 1000
    #[arg(long, default_value_t = 100)]
    count: u32,
}

impl Paging {
    pub(super) fn query(&self) -> String {
        format!("start={}&count={}", self.start, self.count)
    }
}

pub(super) struct Client {
    target: Target,
    authorization: Option<HeaderValue>,
}

enum Target {
    Network(Origin, Box<net::Client<Body>>),
    Socket(PathBuf),
    InProcess(Box<Server>),
}

impl Remote {
    pub(super) fn server(&self) -> Option<&str> {
        self.server.as_deref().filter(|server| !server.is_empty())
    }

    /// For a command that calls no server. It is no error, since a shell may set PORTCULLIS_SERVER for other commands.
    pub(super) fn say_if_unused(&self, subject: impl std::fmt::Display) {
        if self.server().is_some() {
            eprintln!("warning: this command ignores --server and PORTCULLIS_SERVER. It works on {subject}.");
        }
    }

    /// `purpose` says how much to load if no server is running.
    pub(super) async fn connect(&self, setup: &Setup, purpose: Purpose) -> anyhow::Result<Client> {
        let token = self.token.as_ref().map(|token| token.expose().trim()).filter(|token| !token.is_empty());
        let authorization =
            token.map(|token| if token.contains(' ') { token.to_owned() } else { format!("Bearer {token}") });
        let target = match self.server() {
            Some(server) => {
                let url = if server.contains("://") { server.to_owned() } else { format!("http://{server}") };
                ensure!(
                    authorization.is_some(),
                    "--server needs --token, or PORTCULLIS_TOKEN; on the server's own machine, give neither"
                );
                network(&url)?
            }
            None => on_this_machine(setup, purpose, authorization.is_some()).await?,
        };
        let authorization = authorization
            .map(HeaderValue::try_from)
            .transpose()
            .ok()
            .context("--token: holds characters that no token has")?;
        Ok(Client { target, authorization })
    }

    /// Prints `reply` as JSON if that was asked for, and `for_people` if not.
    pub(super) fn print(&self, reply: &Value, for_people: impl std::fmt::Display) -> anyhow::Result<()> {
        if self.json {
            say!("{reply:#}")
        } else {
            say!("{for_people}")
        }
        Ok(())
    }
}

async fn on_this_machine(setup: &Setup, purpose: Purpose, has_token: bool) -> anyhow::Result<Target> {
    let data_dir = setup.data_dir()?;
    // A token says which server is meant, so it is not shown to one that was merely found.
    let found = match has_token {
        true => local::connect(&data_dir).await.ok().map(|_| data_dir.clone()),
        false => running::find(setup).await?,
    };
    if let Some(data_dir) = found {
        return Ok(Target::Socket(data_dir));
    }
    let config = setup.load()?;
    let address = config.file.listen.map_or(DEFAULT_ADDRESS, |listen| listen.0);
    if has_token {
        return network(&format!("http://{address}"));
    }
    if !setup.names_a_data_dir() && config.store(None)?.is_none() {
        running::check_none_listens(setup, address).await?;
    }
    eprintln!(
        "No server is running on {}; working on its store directly. If you meant a running one, give its --config and --data-dir.",
        data_dir.display()
    );
    Ok(Target::InProcess(Box::new(Server::new(setup.start(&config, purpose).await?, &Config::default())?)))
}

fn network(url: &str) -> anyhow::Result<Target> {
    let origin: Origin = url.parse().map_err(anyhow::Error::msg).context("--server")?;
    if url.parse::<SafeUrl>().is_err() {
        eprintln!("warning: the token goes to {origin} without TLS");
    }
    Ok(Target::Network(origin, Box::new(net::client(None, net::Versions::Http1, &net::OutboundProxy::default())?)))
}

impl Client {
    pub(super) fn has_server(&self) -> bool {
        !matches!(self.target, Target::InProcess(_))
    }

    pub(super) async fn get(&self, route: &str) -> anyhow::Result<Value> {
        self.send(Method::GET, route, "application/json", Vec::new()).await
    }

    pub(super) async fn delete(&self, route: &str) -> anyhow::Result<Value> {
        self.send(Method::DELETE, route, "application/json", Vec::new()).await
    }

    pub(super) async fn post(&self, route: &str, body: &impl serde::Serialize) -> anyhow::Result<Value> {
        self.send(Method::POST, route, "application/json", serde_json::to_vec(body)?).await
    }

    /// `route` is below `/_auth/api/`.
    pub(super) async fn send(
        &self,
        method: Method,
        route: &str,
        content_type: &str,
        body: Vec<u8>,
    ) -> anyhow::Result<Value> {
        let request = http::Request::builder()
            .method(method)
            .uri(format!("/_auth/api/{route}"))
            .header(header::CONTENT_TYPE, content_type);
        let mut request = request.body(Body::from(body))?;
        request.headers_mut().extend(self.authorization.clone().map(|value| (header::AUTHORIZATION, value)));
        let exchange = async {
            let (head, body) = self.exchange(request).await?.into_parts();
            anyhow::Ok((head.status, axum::body::to_bytes(body, MAX_REPLY).await?))
        };
        let (status, body) =
            tokio::time::timeout(TIMEOUT, exchange).await.context("the server did not answer within 15 minutes")??;
        let reply = if body.is_empty() { Ok(serde_json::json!({})) } else { serde_json::from_slice(&body) };
        match reply {
            Ok(reply) if status.is_success() => Ok(reply),
            Ok(reply) if reply["message"].is_string() => {
                bail!("{} ({status})", super::output::field(&reply, "message"))
            }
            _ => bail!("the server answered {status}, and not as Portcullis would"),
        }
    }

    async fn exchange(&self, mut request: http::Request<Body>) -> anyhow::Result<http::Response<Body>> {
        Ok(match &self.target {
            Target::Network(origin, client) => {
                *request.uri_mut() = origin.join(request.uri().path_and_query().context("a route has a path")?.clone());
                client
                    .request(request)
                    .await
                    .map_err(|error| anyhow::anyhow!("cannot reach {origin}: {}", causes(&error)))?
                    .map(Body::new)
            }
            Target::Socket(data_dir) => {
                let (mut sender, connection) =
                    hyper::client::conn::http1::handshake(TokioIo::new(local::connect(data_dir).await?)).await?;
                tokio::spawn(connection);
                request.headers_mut().insert(header::HOST, HeaderValue::from_static("localhost"));
                sender.send_request(request).await?.map(Body::new)
            }
            Target::InProcess(server) => server.handle_command(request).await,
        })
    }
}

/// For one segment of a route, or one value in its query.
pub(super) fn escape(text: &str) -> impl std::fmt::Display {
    percent_encoding::utf8_percent_encode(text, percent_encoding::NON_ALPHANUMERIC)
}
