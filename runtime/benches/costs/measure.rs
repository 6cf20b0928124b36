//! Times rivals in alternating rounds, so that a noisy machine treats them alike.

use std::{
    pin::Pin,
    time::{Duration, Instant},
};

use http::{HeaderMap, HeaderValue};
use portcullis::{Portcullis, Request};

const ROUNDS: usize = 15;
const ROUND: Duration = Duration::from_millis(100);

type Round<'a> = Pin<Box<dyn Future<Output = f64> + 'a>>;

pub trait Rival {
    /// Microseconds a call.
    fn round(&mut self) -> Round<'_>;
}

impl<F: AsyncFnMut()> Rival for F {
    fn round(&mut self) -> Round<'_> {
        Box::pin(async move {
            let (started, mut calls) = (Instant::now(), 0);
            while started.elapsed() < ROUND {
                for _ in 0..32 {
                    self().await;
                }
                calls += 32;
            }
            started.elapsed().as_secs_f64() * 1e6 / f64::from(calls)
        })
    }
}

/// Prints and returns each rival's median.
pub async fn compare<const N: usize>(title: &str, mut rivals: [(&str, &mut dyn Rival); N]) -> [f64; N] {
    let mut rounds = [(); N].map(|()| Vec::new());
    for _ in 0..ROUNDS {
        for ((_, rival), rounds) in rivals.iter_mut().zip(&mut rounds) {
            rounds.push(rival.round().await);
        }
    }
    println!("\n{title}: median of {ROUNDS} rounds (fastest to slowest)");
    for ((name, _), rounds) in rivals.iter().zip(&mut rounds) {
        rounds.sort_by(f64::total_cmp);
        println!("  {name:<58}{:>9.2} µs  ({:.2} to {:.2})", rounds[ROUNDS / 2], rounds[0], rounds[ROUNDS - 1]);
    }
    rounds.map(|rounds| rounds[ROUNDS / 2])
}

pub fn ratio(what: &str, ratio: f64) {
    println!("  => {what}: {ratio:.2}");
}

/// Four headers, of which one is the credential.
pub fn headers(name: &'static str, value: &str) -> HeaderMap {
    let pairs = [("host", "api.example"), ("user-agent", "curl/8.5.0"), ("accept", "*/*"), (name, value)];
    pairs
        .into_iter()
        .map(|(name, value)| (http::HeaderName::from_static(name), HeaderValue::from_str(value).unwrap()))
        .collect()
}

/// Sends `requests` through the chain, over and over. Each must be accepted.
pub fn through<'a>(portcullis: &'a Portcullis, requests: &'a [HeaderMap]) -> impl Rival + 'a {
    let mut requests = requests.iter().cycle();
    async move || drop(portcullis.authenticate(Request::new(requests.next().unwrap())).await.unwrap())
}
