#![no_main]

#[allow(dead_code)]
#[path = "../../runtime/src/credentials.rs"]
mod credentials;

use base64::{Engine, prelude::BASE64_STANDARD};
use credentials::{Basic, after_scheme};

libfuzzer_sys::fuzz_target!(|header: &[u8]| {
    if let Some(token) = after_scheme(header, "Bearer") {
        assert!(!token.is_empty() && header.trim_ascii().ends_with(token));
        assert!(Basic::parse(header).is_none());
    }
    if let Some(basic) = Basic::parse(header) {
        assert!(!basic.name().contains(&b':'));
        let again = format!("Basic {}", BASE64_STANDARD.encode([basic.name(), b":", basic.password()].concat()));
        let again = Basic::parse(again.as_bytes()).unwrap();
        assert_eq!((again.name(), again.password()), (basic.name(), basic.password()));
    }
});
