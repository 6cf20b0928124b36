//! Reads settings from the tree. A scalar takes the type that its key wants, so `"8"` can be a
//! number and `0123` stays a password. Errors name the place, and never quote a value.

use std::{collections::HashSet, fmt};

use serde::de::{self, DeserializeOwned, DeserializeSeed, IntoDeserializer, Visitor};

use super::node::{Member, Node, Place, Value, pretty_key};
use crate::{error::Error, units::FilePath};

pub(crate) fn read<T: DeserializeOwned>(node: &Node) -> Result<T, Error> {
    read_with_hints(node, |_, _| Vec::new())
}

/// `places_of` says where an unknown key would be right, apart from the section that it was found in.
pub(super) fn read_with_hints<T: DeserializeOwned>(
    node: &Node,
    places_of: fn(key: &str, section: &str) -> Vec<String>,
) -> Result<T, Error> {
    T::deserialize(node).map_err(|fault| {
        let section = pretty_key(fault.keys.iter().rev().map(String::as_str));
        let hint = fault.unknown_key.map(|key| (places_of(&key, &section), key));
        let error = match hint.filter(|(places, _)| !places.is_empty()) {
            Some((places, key)) if places == [&*key] => {
                Error::invalid(format_args!("unknown key `{key}`; did you mean it for the top level?"))
            }
            Some((places, key)) => {
                Error::invalid(format_args!("unknown key `{key}`; did you mean `{}`?", places.join("` or `")))
            }
            None => Error::invalid(fault.message),
        };
        let error = if fault.keys.is_empty() { error } else { error.at(section) };
        fault.place.unwrap_or_else(|| node.place.clone()).blame(error)
    })
}

#[derive(Debug, thiserror::Error)]
#[error("{message}")]
pub(crate) struct Fault {
    message: String,
    place: Option<Place>,
    /// Innermost first.
    keys: Vec<String>,
    unknown_key: Option<String>,
}

impl de::Error for Fault {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self { message: message.to_string(), place: None, keys: Vec::new(), unknown_key: None }
    }

    fn invalid_type(_: de::Unexpected<'_>, expected: &dyn de::Expected) -> Self {
        Self::custom(format_args!("expected {expected}"))
    }

    fn invalid_value(_: de::Unexpected<'_>, expected: &dyn de::Expected) -> Self {
        Self::custom(format_args!("out of range for {expected}"))
    }

    fn unknown_variant(value: &str, known: &'static [&'static str]) -> Self {
        Self::custom(format_args!("unknown value {:?}; expected one of {}", first_word(value), known.join(", ")))
    }

    fn missing_field(key: &'static str) -> Self {
        Self::custom(format_args!("the key `{key}` is missing"))
    }
}

impl Fault {
    fn at(mut self, place: &Place) -> Self {
        self.place.get_or_insert_with(|| place.clone());
        self
    }

    fn under(mut self, key: impl ToString, place: &Place) -> Self {
        self.keys.push(key.to_string());
        self.at(place)
    }
}

fn fault(message: impl fmt::Display) -> Fault {
    de::Error::custom(message)
}

/// A forgotten space after the colon makes the value part of the key.
fn first_word(text: &str) -> &str {
    text.split([' ', ':', '=']).next().unwrap_or_default()
}

impl Node {
    fn scalar_text(&self, expected: &str) -> Result<&str, Fault> {
        let text = self.text().ok_or_else(|| fault(format_args!("expected {expected}")))?;
        crate::files::check_decoded(text).map(|()| text).map_err(fault)
    }

    fn distinct_members(&self) -> Result<&[Member], Fault> {
        let members = match &self.value {
            Value::Null => &[][..],
            Value::Map(members) => members,
            _ => return Err(fault("expected keys with values, like `key: value`")),
        };
        let mut seen = HashSet::new();
        for member in members {
            crate::files::check_decoded(&member.key).map_err(|why| fault(why).at(&member.place))?;
            if !seen.insert(&member.key) {
                return Err(
                    fault(format_args!("the key `{}` appears twice", member.key.escape_debug())).at(&member.place)
                );
            }
        }
        Ok(members)
    }
}

impl<'de> de::Deserializer<'de> for &Node {
    type Error = Fault;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        match &self.value {
            Value::Null => visitor.visit_unit(),
            Value::List(_) => self.deserialize_seq(visitor),
            Value::Map(_) => self.deserialize_map(visitor),
            // A number or boolean only if it would be written back just as it was typed.
            Value::Scalar { text, plain } => match serde_json::from_str::<serde_json::Value>(text) {
                Ok(typed) if *plain && (typed.is_number() || typed.is_boolean()) && typed.to_string().eq(text) => {
                    typed.deserialize_any(visitor).map_err(fault)
                }
                _ => self.deserialize_string(visitor),
            },
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        match self.scalar_text("true or false")?.trim().to_ascii_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => visitor.visit_bool(true),
            "false" | "no" | "off" | "0" => visitor.visit_bool(false),
            _ => Err(fault("expected true or false")),
        }
    }

    fn deserialize_i64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        let digits = self.scalar_text("a whole number")?.trim().replace('_', "");
        visitor.visit_i64(digits.parse().map_err(|_| fault("expected a whole number"))?)
    }

    fn deserialize_u64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        self.deserialize_i64(visitor)
    }

    fn deserialize_u32<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        self.deserialize_i64(visitor)
    }

    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_str(self.scalar_text("text")?)
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        if matches!(self.value, Value::Null) { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, name: &'static str, visitor: V) -> Result<V::Value, Fault> {
        if name != FilePath::MARKER {
            return visitor.visit_newtype_struct(self);
        }
        let path = self.place.dir().join(self.scalar_text("a path")?);
        visitor.visit_newtype_struct(path.to_string_lossy().into_owned().into_deserializer())
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        let items = match &self.value {
            Value::List(items) => items,
            Value::Map(_) => return Err(fault("expected a list, with a dash before each item")),
            _ if self.is_unset() => &[][..],
            _ => std::slice::from_ref(self),
        };
        visitor.visit_seq(Items(items.iter().enumerate()))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_map(Members { members: self.distinct_members()?.iter(), current: None })
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        _: &'static str,
        known: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Fault> {
        let members = self.distinct_members()?;
        if let Some(unknown) = members.iter().find(|member| !known.contains(&member.key.as_str())) {
            let key = first_word(&unknown.key);
            let likeness = |known: &str| strsim::jaro_winkler(&key.to_lowercase(), &known.to_lowercase());
            let nearest = known.iter().max_by(|a, b| likeness(a).total_cmp(&likeness(b))).unwrap_or(&"");
            let fault =
                fault(format_args!("unknown key `{}`; the nearest known key is `{nearest}`", key.escape_debug()));
            return Err(Fault { unknown_key: Some(key.to_owned()), ..fault }.at(&unknown.place));
        }
        // A key with nothing after it keeps its default.
        visitor.visit_map(Members {
            members: members.iter().filter(|member| !matches!(member.node.value, Value::Null)),
            current: None,
        })
    }

    /// A word, or a map whose `type` is the word.
    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Fault> {
        let mut rest = self.clone();
        let word = match self.value {
            Value::Map(_) => rest.remove("type").ok_or_else(|| fault("the key `type` is missing"))?,
            _ => std::mem::take(&mut rest),
        };
        visitor.visit_enum(Tagged { word, rest })
    }

    serde::forward_to_deserialize_any! {
        i8 i16 i32 u8 u16 f32 f64 char str bytes byte_buf unit unit_struct tuple tuple_struct identifier ignored_any
    }
}

struct Items<I>(I);

impl<'de, 'a, I: Iterator<Item = (usize, &'a Node)>> de::SeqAccess<'de> for Items<I> {
    type Error = Fault;

    fn next_element_seed<T: DeserializeSeed<'de>>(&mut self, seed: T) -> Result<Option<T::Value>, Fault> {
        self.0
            .next()
            .map(|(index, node)| seed.deserialize(node).map_err(|fault| fault.under(index, &node.place)))
            .transpose()
    }
}

struct Members<'a, I> {
    members: I,
    current: Option<&'a Member>,
}

impl<'de, 'a, I: Iterator<Item = &'a Member>> de::MapAccess<'de> for Members<'a, I> {
    type Error = Fault;

    fn next_key_seed<K: DeserializeSeed<'de>>(&mut self, seed: K) -> Result<Option<K::Value>, Fault> {
        self.current = self.members.next();
        self.current.map(|member| seed.deserialize(member.key.as_str().into_deserializer())).transpose()
    }

    fn next_value_seed<V: DeserializeSeed<'de>>(&mut self, seed: V) -> Result<V::Value, Fault> {
        let member = self.current.expect("serde asks for a key before its value");
        seed.deserialize(&member.node).map_err(|fault| fault.under(&member.key, &member.place))
    }
}

struct Tagged {
    word: Node,
    rest: Node,
}

impl<'de> de::EnumAccess<'de> for Tagged {
    type Error = Fault;
    type Variant = Self;

    fn variant_seed<V: DeserializeSeed<'de>>(self, seed: V) -> Result<(V::Value, Self), Fault> {
        let variant = self.word.scalar_text("a word").and_then(|word| seed.deserialize(word.into_deserializer()));
        Ok((variant.map_err(|fault| fault.at(&self.word.place))?, self))
    }
}

impl<'de> de::VariantAccess<'de> for Tagged {
    type Error = Fault;

    fn unit_variant(self) -> Result<(), Fault> {
        if self.rest.is_unset() { Ok(()) } else { Err(fault("expected a word")) }
    }

    fn newtype_variant_seed<T: DeserializeSeed<'de>>(self, seed: T) -> Result<T::Value, Fault> {
        seed.deserialize(&self.rest)
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Result<V::Value, Fault> {
        de::Deserializer::deserialize_seq(&self.rest, visitor)
    }

    fn struct_variant<V: Visitor<'de>>(self, known: &'static [&'static str], visitor: V) -> Result<V::Value, Fault> {
        de::Deserializer::deserialize_struct(&self.rest, "", known, visitor)
    }
}
