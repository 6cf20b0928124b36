use portcullis::{Actor, fake::Host, reject};

use super::authenticate;

fn host() -> Host {
    Host::new().config("key", "s3cret").config("user", "ada")
}

#[test]
fn the_right_key_is_accepted() {
    let answer = host().header("x-api-key", "s3cret").call(authenticate);
    assert_eq!(answer, Ok(Some(Actor::user("ada").attribute("via", "api-key"))));
}

#[test]
fn a_wrong_key_is_rejected() {
    assert_eq!(host().header("x-api-key", "guess").call(authenticate), Err(reject("wrong API key")));
}

#[test]
fn a_request_without_a_key_is_left_to_the_next_entry() {
    assert_eq!(host().call(authenticate), Ok(None));
}
