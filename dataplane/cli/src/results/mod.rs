//! What a run measured: the typed document, and the words that are made of it.

pub mod caveats;
pub mod device;
pub mod document;
pub mod flow_log;
pub mod histogram;
mod iperf3;
pub mod latency;
mod measurements;
mod merge;
pub mod outages;
pub mod parts;
pub mod search;
mod series;
pub mod simulated;
pub mod summary;
mod tally;
mod tls;
pub mod transport;
pub mod units;
pub mod verdict;
pub mod work;

pub use document::Document;
pub use measurements::Measurements;
pub use merge::{Causes, Merge};
use serde::Serialize;
pub use series::{Part, Point, Quantiles, Series};
pub use tally::{Gauges, Tally, Window, seconds};

use crate::error::{Error, Result};
use crate::output::{Output, note, print};

/// Writes `document` and shows its summary. Its failure, if it has one, becomes the error.
pub fn publish(document: &Document, output: Option<Output>) -> Result<()> {
    let summary = summary::text(&summary::rows(document));
    deliver(document, &summary, output, document.failure.as_deref())
}

/// Writes `json` and shows `text`. The file comes first, since standard output may never be read.
pub fn deliver(
    json: &impl Serialize,
    text: &str,
    output: Option<Output>,
    failure: Option<&str>,
) -> Result<()> {
    let (written, shown) = match output {
        Some(output) if output.is_stdout() => {
            note(text.trim_end());
            (output.write_json(json), Ok(()))
        }
        output => (output.map_or(Ok(()), |output| output.write_json(json)), print(text)),
    };
    written?;
    failure.map_or(shown, |why| Err(Error::failed(why)))
}
