#![no_main]

#[path = "../../runtime/src/config/placeholders.rs"]
mod placeholders;

libfuzzer_sys::fuzz_target!(|text: &str| {
    let resolve = |text: &str| {
        let variable = |name: &str| {
            assert_ne!(name, "INSIDE_A_VALUE_THAT_NO_INPUT_SPELLS", "a value was searched for placeholders");
            (name == "A").then(|| "${INSIDE_A_VALUE_THAT_NO_INPUT_SPELLS}".to_owned())
        };
        placeholders::resolve(text, &variable, &|path| Ok(path.to_owned()))
    };
    if !text.contains("INSIDE") {
        let _ = resolve(text);
    }
    assert_eq!(resolve(&text.replace("${", "\\${")).as_deref(), Ok(text));
});
