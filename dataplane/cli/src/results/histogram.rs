//! Latency histograms in the results: as percentiles, and in HdrHistogram's own encoding.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use hdrhistogram::Histogram;
use hdrhistogram::serialization::{Deserializer, Serializer, V2DeflateSerializer};
use serde_json::{Value, json};
use tidemark_apps::Latency;

use super::put;

/// The field that holds the percentiles of `which`.
pub fn field_name(which: Latency) -> String {
    match which {
        Latency::Response => "latency_us".to_owned(),
        other => format!("{}_us", other.name()),
    }
}

/// The time in microseconds that this share of a histogram of nanoseconds did not exceed.
pub fn quantile(histogram: &Histogram<u64>, share: f64) -> f64 {
    if histogram.is_empty() { 0.0 } else { histogram.value_at_quantile(share) as f64 / 1e3 }
}

/// Adds the percentiles and the encoding of `histogram`.
pub fn put_histogram(document: &mut Value, which: Latency, histogram: &Histogram<u64>) {
    let at = |share| quantile(histogram, share);
    document[field_name(which)] = json!({
        "count": histogram.len(),
        "min": histogram.min() as f64 / 1e3,
        "mean": histogram.mean().round() / 1e3,
        "p50": at(0.5), "p90": at(0.9), "p99": at(0.99), "p999": at(0.999), "max": at(1.0),
    });
    let mut bytes = Vec::new();
    let encoded = V2DeflateSerializer::new().serialize(histogram, &mut bytes).ok();
    put(document, &format!("histograms.{}", which.name()), encoded.map(|_| STANDARD.encode(bytes)));
}

/// The histogram of `which` in `document`, if it is there and whole.
pub fn decode(document: &Value, which: Latency) -> Option<Histogram<u64>> {
    let bytes = STANDARD.decode(document["histograms"][which.name()].as_str()?).ok()?;
    Deserializer::new().deserialize(&mut bytes.as_slice()).ok()
}
