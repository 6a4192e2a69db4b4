//! Adding up the results of runs that were made at the same time.

use std::collections::BTreeMap;

use serde::{Deserialize, Serialize};

/// A part of the results that can take in the same part of another run.
pub trait Merge {
    /// Makes it stand for both runs.
    fn merge(&mut self, other: &Self);
}

impl Merge for u64 {
    fn merge(&mut self, other: &u64) {
        *self = self.saturating_add(*other);
    }
}

impl Merge for f64 {
    fn merge(&mut self, other: &f64) {
        *self += other;
    }
}

/// A figure that one run lacks is unknown for the two together.
impl<T: Merge> Merge for Option<T> {
    fn merge(&mut self, other: &Option<T>) {
        match (&mut *self, other) {
            (Some(mine), Some(theirs)) => mine.merge(theirs),
            _ => *self = None,
        }
    }
}

/// Merges a section that only some kinds of run have, such as a capture's.
pub fn merge_present<T: Merge + Clone>(mine: &mut Option<T>, theirs: &Option<T>) {
    match (&mut *mine, theirs) {
        (Some(mine), Some(theirs)) => mine.merge(theirs),
        (None, _) => mine.clone_from(theirs),
        (_, None) => {}
    }
}

/// Declares a section whose fields all merge. Where each field is given a value, it also gets a
/// constructor with the parameters that follow its name.
macro_rules! section {
    ($(#[$meta:meta])* $name:ident { $($(#[$attribute:meta])* $field:ident: $type:ty,)+ }) => {
        $(#[$meta])*
        #[derive(Clone, Debug, PartialEq, serde::Serialize, serde::Deserialize)]
        pub struct $name {
            $($(#[$attribute])* pub $field: $type,)+
        }

        impl $crate::results::Merge for $name {
            fn merge(&mut self, other: &$name) {
                $($crate::results::Merge::merge(&mut self.$field, &other.$field);)+
            }
        }
    };
    (
        $(#[$meta:meta])* $name:ident($($parameter:ident: $source:ty),+)
        { $($(#[$attribute:meta])* $field:ident: $type:ty = $value:expr,)+ }
    ) => {
        section! { $(#[$meta])* $name { $($(#[$attribute])* $field: $type,)+ } }

        impl $name {
            pub fn new($($parameter: $source),+) -> $name {
                $name { $($field: $value,)+ }
            }
        }
    };
}
pub(super) use section;

/// Counts by cause, where later releases may know more causes.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
pub struct Causes(BTreeMap<String, u64>);

impl Causes {
    /// Those of `counters` whose dotted name begins with `prefix`.
    pub fn under<'a>(prefix: &str, counters: impl Iterator<Item = (&'a str, u64)>) -> Causes {
        counters.filter_map(|(name, count)| Some((name.strip_prefix(prefix)?, count))).collect()
    }

    /// Each cause that occurred, with its count.
    pub fn seen(&self) -> impl Iterator<Item = (&str, u64)> {
        self.0.iter().map(|(cause, count)| (cause.as_str(), *count)).filter(|(_, count)| *count > 0)
    }

    /// The count of the cause that ends the dotted `name`, if that cause occurred.
    pub fn of(&self, name: &str) -> Option<u64> {
        self.0.get(name.rsplit('.').next()?).copied().filter(|count| *count > 0)
    }

    pub fn total(&self) -> u64 {
        total(self.0.values().copied())
    }
}

impl<N: ToString> FromIterator<(N, u64)> for Causes {
    fn from_iter<I: IntoIterator<Item = (N, u64)>>(counts: I) -> Causes {
        Causes(counts.into_iter().map(|(cause, count)| (cause.to_string(), count)).collect())
    }
}

impl Merge for Causes {
    fn merge(&mut self, other: &Causes) {
        for (cause, count) in &other.0 {
            self.0.entry(cause.clone()).or_default().merge(count);
        }
    }
}

/// A sum that no file can make overflow.
pub fn total(counts: impl IntoIterator<Item = u64>) -> u64 {
    counts.into_iter().fold(0, u64::saturating_add)
}
