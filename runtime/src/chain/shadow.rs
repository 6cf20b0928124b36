//! Runs shadow entries beside a decided request, and counts whether they would have agreed.

use std::time::Instant;

use super::{Counter, Identity, Link, Role, Run, Verdict};
use crate::{Request, request::RequestLine};

pub(super) fn start(shadows: &[Link], request: &Request<'_>, decided: Option<&Identity>, system_id: &str) {
    for Link { entry, stats } in shadows.iter().filter(|link| link.entry.applies_to(request)).cloned() {
        let expected =
            decided.filter(|identity| identity.entry.role != Role::Anonymous).map(|identity| identity.actor.clone());
        let (headers, line, system_id) = (request.headers.clone(), RequestLine::of(request), system_id.to_owned());
        // The entry's own queue bounds these tasks: past it, one ends at once.
        tokio::spawn(async move {
            let (started, mut run) = (Instant::now(), Run::default());
            let verdict = entry.vet(entry.check.check(&line.with(&headers), &mut run).await, &system_id);
            stats.record(&entry.name, &verdict, started.elapsed(), &run);
            let agrees = match verdict {
                Verdict::Unavailable(_) => return,
                Verdict::Failed(_) => false,
                _ => verdict.actor().map(|actor| actor.id()) == expected.as_ref().map(|actor| actor.id()),
            };
            stats.add(if agrees { Counter::Agreed } else { Counter::Differed }, 1);
        });
    }
}
