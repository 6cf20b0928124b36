//! `system`: the shared secret by which a deployment's own parts know each other.

use crate::{
    Actor, Request, Secret,
    chain::{Check, Entry, Role, Rules, Run, Verdict},
    credentials::Basic,
};

struct System {
    actor: Actor,
    secret: Secret,
}

impl Check for System {
    fn check_now(&self, request: &Request<'_>, _: &Run) -> Option<Verdict> {
        let Some(basic) = request.authorization().and_then(Basic::parse) else { return Some(Verdict::Skip) };
        let id = self.actor.id().as_bytes();
        Some(match self.secret.matches(basic.password()) {
            true if basic.name() == id => Verdict::Accept(self.actor.clone()),
            // Passed on, it would show the secret to a guest.
            true => Verdict::invalid("the system secret under another id"),
            false if basic.name().eq_ignore_ascii_case(id) => Verdict::invalid("the system id with a wrong secret"),
            false => Verdict::Abstain(None),
        })
    }
}

pub(crate) fn entry(id: &str, secret: Secret) -> Entry {
    let rules = Rules { privileged: true, ..Rules::default() };
    Entry::new("system", "system", Role::System, rules, System { actor: Actor::service(id), secret })
}
