//! Values that can be read from text and shown as JSON.

use std::net::{IpAddr, SocketAddr};
use std::ops::RangeInclusive;
use std::path::PathBuf;

use serde_json::{Value, json};

/// A value of a configuration key.
pub trait Setting: Sized {
    /// Reads it, or says what was expected.
    fn parse(text: &str) -> Result<Self, String>;

    /// The value in the resolved configuration, in a form that `parse` reads back.
    fn show(&self) -> Value;

    /// The same, for a sentence.
    fn text(&self) -> String {
        self.show().to_string().trim_matches('"').to_owned()
    }
}

/// The value that `text` names, in any letter case.
pub fn choose<T: Clone>(text: &str, names: &[(&str, T)]) -> Result<T, String> {
    let found = names.iter().find(|(name, _)| name.eq_ignore_ascii_case(text.trim()));
    found.map(|(_, value)| value.clone()).ok_or_else(|| {
        let names: Vec<_> = names.iter().map(|(name, _)| *name).collect();
        format!("expected one of {}", names.join(", "))
    })
}

/// Makes an enum a [`Setting`] by naming its variants.
macro_rules! named {
    ($type:ty { $($name:literal => $variant:ident),+ $(,)? }) => {
        impl $crate::reader::Setting for $type {
            fn parse(text: &str) -> Result<Self, String> {
                $crate::reader::choose(text, &[$(($name, <$type>::$variant)),+])
            }

            fn show(&self) -> serde_json::Value {
                let names = [$(($name, <$type>::$variant)),+];
                names.iter().find(|(_, value)| value == self).map(|(name, _)| *name).into()
            }
        }
    };
}
pub(crate) use named;

impl Setting for bool {
    fn parse(text: &str) -> Result<bool, String> {
        match text.trim().to_lowercase().as_str() {
            "true" | "yes" | "on" | "1" => Ok(true),
            "false" | "no" | "off" | "0" => Ok(false),
            _ => Err("expected true or false".to_owned()),
        }
    }

    fn show(&self) -> Value {
        json!(self)
    }
}

impl Setting for String {
    fn parse(text: &str) -> Result<String, String> {
        Ok(text.to_owned())
    }

    fn show(&self) -> Value {
        json!(self)
    }
}

impl Setting for PathBuf {
    fn parse(text: &str) -> Result<PathBuf, String> {
        if text.is_empty() { Err("expected a file's name".to_owned()) } else { Ok(text.into()) }
    }

    fn show(&self) -> Value {
        json!(self.to_string_lossy())
    }
}

impl Setting for IpAddr {
    fn parse(text: &str) -> Result<IpAddr, String> {
        text.trim().parse().map_err(|_| "expected an IP address, such as 198.18.0.1".to_owned())
    }

    fn show(&self) -> Value {
        json!(self.to_string())
    }
}

impl Setting for SocketAddr {
    fn parse(text: &str) -> Result<SocketAddr, String> {
        let address = text.trim().parse().ok().filter(|address: &SocketAddr| address.port() != 0);
        let is_name = text.contains(|c: char| c.is_alphabetic() && !c.is_ascii_hexdigit());
        let advice = if is_name { "; names are not looked up here" } else { "" };
        address.ok_or_else(|| {
            let examples = "198.18.0.1:80 or [2001:db8::1]:80";
            format!("expected an IP address and a port, such as {examples}{advice}")
        })
    }

    fn show(&self) -> Value {
        json!(self.to_string())
    }
}

/// `FIRST-LAST`, or one number.
impl Setting for RangeInclusive<u16> {
    fn parse(text: &str) -> Result<Self, String> {
        let (first, last) = text.split_once('-').unwrap_or((text, text));
        match (first.trim().parse(), last.trim().parse()) {
            (Ok(first), Ok(last)) if first <= last => Ok(first..=last),
            _ => Err("expected a number up to 65535, or a rising range such as 2-5".to_owned()),
        }
    }

    fn show(&self) -> Value {
        json!(format!("{}-{}", self.start(), self.end()))
    }
}

/// `none` or `off` undoes a value that the file gave.
impl<T: Setting> Setting for Option<T> {
    fn parse(text: &str) -> Result<Option<T>, String> {
        choose(text, &[("none", ()), ("off", ())])
            .map(|()| None)
            .or_else(|_| T::parse(text).map(Some))
    }

    fn show(&self) -> Value {
        self.as_ref().map_or(Value::Null, T::show)
    }
}
