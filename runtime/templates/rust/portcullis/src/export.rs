//! Connects the author's functions to the WIT world.

use self::portcullis::auth::verdict;
use crate::{Error, Request, Result};

wit_bindgen::generate!({
    path: "../wit",
    world: "configured-authenticator",
    pub_export_macro: true,
    additional_derives: [PartialEq],
});

/// Exports `authenticate`, and optionally a `fn() -> Result<()>` that checks the configs once, at load.
#[macro_export]
macro_rules! guest {
    ($authenticate:expr) => {
        $crate::guest!($authenticate, || Ok(()));
    };
    ($authenticate:expr, $init:expr) => {
        const _: () = {
            struct Exports;
            impl $crate::export::Guest for Exports {
                fn authenticate(headers: $crate::export::Headers) -> Option<$crate::export::Actor> {
                    $crate::export::answer($authenticate, headers)
                }

                fn init() -> ::std::result::Result<(), String> {
                    $crate::export::check($init)
                }
            }
    $crate::export::export!(Exports with_types_in $crate::export);
        };
    };
}

pub fn answer(authenticate: fn(&Request) -> Result<Option<crate::Actor>>, headers: Headers) -> Option<Actor> {
    match authenticate(&Request { headers }) {
        Ok(actor) => return actor.map(Actor::from),
        Err(Error::Reject(reason)) => verdict::reject(&reason),
        Err(Error::Unavailable(reason)) => verdict::unavailable(&reason),
        Err(Error::Failed(message)) => panic!("{message}"),
    }
    None
}

pub fn check(init: fn() -> Result<()>) -> Result<(), String> {
    init().map_err(|(Error::Reject(text) | Error::Unavailable(text) | Error::Failed(text))| text)
}
