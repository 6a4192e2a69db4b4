//! The counters as Prometheus's metrics.

use std::net::SocketAddr;

use prometheus::TextEncoder;
use prometheus::proto::{self, Bucket, LabelPair, Metric, MetricFamily, MetricType};
use tidemark_apps::Latency;

use super::scrapes::Page;
use crate::error::{Error, Result};
use crate::results::Tally;
use crate::run::{Drops, Interval};

/// The page, and the counts behind it.
pub struct Metrics {
    page: Page,
    total: Tally,
    drops: Drops,
}

impl Metrics {
    /// Starts to answer at `address`.
    pub fn listen(address: SocketAddr) -> Result<Metrics> {
        let total = Tally::default();
        let page = Page::serve(address, encode(totals(&total))).map_err(|why| {
            Error::usage(format!("--metrics cannot listen at {address}: {}", why.kind()))
        })?;
        Ok(Metrics { page, total, drops: Drops::new() })
    }

    /// Adds the interval that has just ended.
    pub fn update(&mut self, interval: &Interval) {
        self.total.add(interval.tally);
        for (reason, count) in &interval.drops {
            *self.drops.entry(reason).or_default() += count;
        }
        let drops = self.drops.iter().map(|(why, count)| labelled(counter(*count), "reason", why));
        let workers = interval.busy.iter().enumerate();
        let workers = workers.map(|(index, busy)| labelled(gauge(*busy), "worker", index));
        let (connections, requests) = (&interval.point.connections, &interval.point.requests);
        let levels = [
            ("connections_open", "Connections that are established", Some(connections.open)),
            ("connections_opening", "Handshakes in flight", connections.opening),
            ("requests_overdue", "Requests that are due and not yet sent", requests.overdue),
        ];
        let mut families = totals(&self.total);
        families.extend([
            family("drops_total", MetricType::COUNTER, "Packets dropped, by reason", drops),
            family(
                "worker_busy_ratio",
                MetricType::GAUGE,
                "The share of the last interval with work",
                workers,
            ),
        ]);
        families.extend(levels.map(|(name, help, level)| {
            family(name, MetricType::GAUGE, help, level.map(|level| gauge(level as f64)))
        }));
        self.page.replace(encode(families));
    }
}

fn encode(mut families: Vec<MetricFamily>) -> String {
    families.retain(|family| !family.get_metric().is_empty());
    TextEncoder::new().encode_to_string(&families).expect("each family has a name and a metric")
}

fn totals(total: &Tally) -> Vec<MetricFamily> {
    let apps = total.apps.total();
    let counters = apps.counters.iter().map(|(what, count)| (what.name(), count));
    let counters =
        total.stats.iter().chain(counters).filter(|(name, _)| !name.starts_with("drops."));
    let counters = counters.map(|(field, count)| {
        let (name, help) = (field.replace('.', "_"), format!("The field {field} of the results"));
        family(&(name + "_total"), MetricType::COUNTER, &help, [counter(count)])
    });
    let histograms = Latency::ALL.iter().map(|&which| {
        let (name, help) = (which.name().to_owned(), format!("Times of the kind {}", which.name()));
        family(&(name + "_seconds"), MetricType::HISTOGRAM, &help, [histogram(&apps[which])])
    });
    counters.chain(histograms).collect()
}

fn family(
    name: &str,
    kind: MetricType,
    help: &str,
    metrics: impl IntoIterator<Item = Metric>,
) -> MetricFamily {
    let mut family = MetricFamily::default();
    family.set_name(format!("tidemark_{name}"));
    family.set_field_type(kind);
    family.set_help(format!("{help}."));
    family.set_metric(metrics.into_iter().collect());
    family
}

fn counter(count: u64) -> Metric {
    let (mut metric, mut counter) = (Metric::default(), proto::Counter::default());
    counter.set_value(count as f64);
    metric.set_counter(counter);
    metric
}

fn gauge(value: f64) -> Metric {
    let mut gauge = proto::Gauge::default();
    gauge.set_value(value);
    Metric::from_gauge(gauge)
}

fn labelled(mut metric: Metric, name: &str, value: impl ToString) -> Metric {
    let mut label = LabelPair::default();
    label.set_name(name.to_owned());
    label.set_value(value.to_string());
    metric.set_label(vec![label]);
    metric
}

/// `nanos` in seconds, with buckets at 1, 2 and 5 of each decade from a microsecond on.
fn histogram(nanos: &hdrhistogram::Histogram<u64>) -> Metric {
    let bounds = (3..10).flat_map(|power| [1, 2, 5].map(|step| step * 10u64.pow(power)));
    let buckets = bounds.map(|bound| {
        let mut bucket = Bucket::default();
        bucket.set_upper_bound(bound as f64 / 1e9);
        bucket.set_cumulative_count(nanos.count_between(0, bound));
        bucket
    });
    let (mut metric, mut histogram) = (Metric::default(), proto::Histogram::default());
    histogram.set_bucket(buckets.collect());
    histogram.set_sample_count(nanos.len());
    histogram.set_sample_sum(nanos.mean() * nanos.len() as f64 / 1e9);
    metric.set_histogram(histogram);
    metric
}
