//! The requests that each target may be sent, built ahead, and the choice among them.

use std::collections::HashMap;
use std::net::SocketAddr;
use std::ops::Range;

use crate::HttpRequest;
use crate::http::pattern_length;
use crate::payload::intern;
use crate::random::below;

/// A request for one path, to one target.
pub(super) struct Entry {
    pub(super) whole: &'static [u8],
    /// The length of its request line and fields, up to `Content-Length`.
    pub(super) head_len: usize,
    /// The length of the payload that it returns, if that is known.
    pub(super) pattern: Option<u64>,
    /// The sum of its target's weights, up to and including its own.
    weight_end: u64,
}

pub(super) struct Catalogue {
    pub(super) entries: Vec<Entry>,
    /// The entries of each target.
    targets: Vec<Range<usize>>,
    has_equal_weights: bool,
}

impl Catalogue {
    pub(super) fn new(request: &HttpRequest, targets: &[SocketAddr], is_secure: bool) -> Catalogue {
        let (resources, mut entries) = (request.all_resources(), Vec::new());
        let (all, mut own) = (Vec::from_iter(&resources), HashMap::<_, Vec<_>>::new());
        resources
            .iter()
            .for_each(|resource| own.entry(resource.target).or_default().push(resource));
        let targets = targets.iter().map(|&target| {
            let (first, mut weight_end) = (entries.len(), 0);
            for resource in own.get(&Some(target)).unwrap_or(&all) {
                weight_end += u64::from(resource.weight);
                let head = request.head(resource, target, is_secure);
                entries.push(Entry {
                    head_len: head.len(),
                    whole: intern(request.complete(head)),
                    pattern: pattern_length(&resource.path).filter(|_| request.method != "HEAD"),
                    weight_end,
                });
            }
            first..entries.len()
        });
        let has_equal_weights = resources.windows(2).all(|pair| pair[0].weight == pair[1].weight);
        Catalogue { targets: targets.collect(), entries, has_equal_weights }
    }

    /// The index of an entry of `target`, chosen by weight.
    #[inline(always)]
    pub(super) fn choose(&self, target: u16, random: impl FnOnce() -> u64) -> usize {
        let Range { start, end } = self.targets[usize::from(target)];
        if end - start == 1 {
            return start;
        }
        if self.has_equal_weights {
            return start + below(random(), (end - start) as u64) as usize;
        }
        let point = below(random(), self.entries[end - 1].weight_end);
        start + self.entries[start..end].partition_point(|entry| entry.weight_end <= point)
    }
}
