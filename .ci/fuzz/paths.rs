#![no_main]

#[path = "../../runtime/src/excluded.rs"]
mod excluded;

use excluded::ExcludedPaths;

libfuzzer_sys::fuzz_target!(|tail: &str| {
    let _ = ExcludedPaths::new([tail]);
    let mut path = format!("/public{tail}");
    if !ExcludedPaths::new(["/public/*"]).unwrap().contains(&path) {
        return;
    }
    // However often a server decodes it, a URL parser must still find it in the tree.
    for _ in 0..3 {
        let resolved = url::Url::parse("http://host/").unwrap().join(&path).unwrap();
        assert_eq!(resolved.path_segments().unwrap().next(), Some("public"), "{tail}");
        path = percent_encoding::percent_decode_str(&path).decode_utf8_lossy().into_owned();
    }
});
