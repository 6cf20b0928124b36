//! Finds where a key belongs, for the error about a key that is right but in the wrong section.

use schemars::generate::SchemaSettings;
use serde_json::Value;

use super::File;

/// A key that more sections have, such as `url`, says nothing of which one was meant.
const MAX_PLACES: usize = 2;

/// The dotted paths at which the config file takes `key`, outside `section`.
pub(super) fn places_of(key: &str, section: &str) -> Vec<String> {
    let settings = SchemaSettings::default().with(|settings| settings.inline_subschemas = true);
    let mut places = Vec::new();
    collect(settings.into_generator().into_root_schema_for::<File>().as_value(), "", key, &mut places);
    // Entries of all types are in one list, so a key can be unknown in the very section that the schema gives.
    let here = format!("{}.{key}", section.replace(|letter: char| letter.is_ascii_digit(), ""));
    places.retain(|place| *place != here);
    places.sort();
    places.dedup();
    if places.len() > MAX_PLACES { Vec::new() } else { places }
}

fn collect(schema: &Value, path: &str, key: &str, places: &mut Vec<String>) {
    for (name, inner) in schema["properties"].as_object().into_iter().flatten() {
        let path = if path.is_empty() { name.clone() } else { format!("{path}.{name}") };
        collect(inner, &path, key, places);
        places.extend((name == key).then_some(path));
    }
    for choice in ["allOf", "anyOf", "oneOf"].iter().filter_map(|kind| schema[kind].as_array()).flatten() {
        collect(choice, path, key, places);
    }
    if let Some(items) = schema.get("items") {
        collect(items, &format!("{path}[]"), key, places);
    }
}
