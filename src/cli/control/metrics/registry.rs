//! A recorder for the `metrics` crate that prints Prometheus's text format.
//!
//! The usual one queues every histogram sample for a thread to sort later. Here a sample is two
//! atomic additions to fixed buckets, so memory is constant and a request hardly notices.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use metrics::{Counter, Gauge, Histogram, HistogramFn};
use metrics::{Key, KeyName, Metadata, Recorder, SharedString, Unit};
use parking_lot::Mutex;

/// Every histogram is of seconds. These reach from a cached read to a flush that waits for robots.
const BOUNDS_SECONDS: [f64; 16] =
    [1e-5, 3e-5, 1e-4, 3e-4, 1e-3, 3e-3, 0.01, 0.03, 0.1, 0.3, 1.0, 3.0, 10.0, 30.0, 100.0, 300.0];

#[derive(Clone, Default)]
pub struct Registry(Arc<Mutex<BTreeMap<String, Family>>>);

#[derive(Default)]
struct Family {
    help: String,
    /// By their labels, each of which is written as `name="value"`.
    series: BTreeMap<Vec<String>, Series>,
}

#[derive(Clone)]
enum Series {
    Counter(Arc<AtomicU64>),
    /// Holds the bits of an `f64`.
    Gauge(Arc<AtomicU64>),
    Histogram(Arc<Buckets>),
}

#[derive(Default)]
struct Buckets {
    counts: [AtomicU64; BOUNDS_SECONDS.len() + 1],
    /// Nanoseconds would overflow within a year, with hundreds of requests always waiting.
    sum_microseconds: AtomicU64,
}

impl HistogramFn for Buckets {
    fn record(&self, seconds: f64) {
        let bucket = BOUNDS_SECONDS.iter().take_while(|bound| **bound < seconds).count();
        self.counts[bucket].fetch_add(1, Relaxed);
        self.sum_microseconds.fetch_add((seconds * 1e6 + 0.5) as u64, Relaxed);
    }
}

impl Registry {
    fn describe(&self, name: KeyName, help: SharedString) {
        self.0.lock().entry(name.as_str().to_owned()).or_default().help = help.to_string();
    }

    /// The series that `key` already names, or else `new`.
    fn series(&self, key: &Key, new: Series) -> Series {
        let escape =
            |text: &str| text.replace('\\', r"\\").replace('"', "\\\"").replace('\n', r"\n");
        let labels =
            key.labels().map(|label| format!("{}=\"{}\"", label.key(), escape(label.value())));
        let mut families = self.0.lock();
        let family = families.entry(key.name().to_owned()).or_default();
        family.series.entry(labels.collect()).or_insert(new).clone()
    }
}

impl Recorder for Registry {
    fn describe_counter(&self, name: KeyName, _: Option<Unit>, help: SharedString) {
        self.describe(name, help);
    }

    fn describe_gauge(&self, name: KeyName, _: Option<Unit>, help: SharedString) {
        self.describe(name, help);
    }

    fn describe_histogram(&self, name: KeyName, _: Option<Unit>, help: SharedString) {
        self.describe(name, help);
    }

    fn register_counter(&self, key: &Key, _: &Metadata<'_>) -> Counter {
        match self.series(key, Series::Counter(Arc::default())) {
            Series::Counter(count) => Counter::from_arc(count),
            _ => Counter::noop(),
        }
    }

    fn register_gauge(&self, key: &Key, _: &Metadata<'_>) -> Gauge {
        match self.series(key, Series::Gauge(Arc::default())) {
            Series::Gauge(bits) => Gauge::from_arc(bits),
            _ => Gauge::noop(),
        }
    }

    fn register_histogram(&self, key: &Key, _: &Metadata<'_>) -> Histogram {
        match self.series(key, Series::Histogram(Arc::default())) {
            Series::Histogram(buckets) => Histogram::from_arc(buckets),
            _ => Histogram::noop(),
        }
    }
}

impl fmt::Display for Registry {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        for (name, Family { help, series }) in self.0.lock().iter() {
            let kind = match series.values().next() {
                Some(Series::Counter(_)) => "counter",
                Some(Series::Gauge(_)) => "gauge",
                Some(Series::Histogram(_)) => "histogram",
                None => continue,
            };
            writeln!(f, "# HELP {name} {help}\n# TYPE {name} {kind}")?;
            series.iter().try_for_each(|(labels, series)| series.write(f, name, labels))?;
        }
        Ok(())
    }
}

impl Series {
    fn write(&self, f: &mut fmt::Formatter<'_>, name: &str, labels: &[String]) -> fmt::Result {
        let braced = |labels: &[String]| match labels {
            [] => String::new(),
            _ => format!("{{{}}}", labels.join(",")),
        };
        let own = braced(labels);
        match self {
            Self::Counter(count) => writeln!(f, "{name}{own} {}", count.load(Relaxed)),
            Self::Gauge(bits) => writeln!(f, "{name}{own} {}", f64::from_bits(bits.load(Relaxed))),
            Self::Histogram(buckets) => {
                let bounds = BOUNDS_SECONDS.iter().map(f64::to_string).chain(["+Inf".to_owned()]);
                let mut total = 0;
                for (bound, count) in bounds.zip(&buckets.counts) {
                    total += count.load(Relaxed);
                    let labels = braced(&[labels, &[format!("le=\"{bound}\"")]].concat());
                    writeln!(f, "{name}_bucket{labels} {total}")?;
                }
                let seconds = buckets.sum_microseconds.load(Relaxed) as f64 / 1e6;
                writeln!(f, "{name}_sum{own} {seconds}\n{name}_count{own} {total}")
            }
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn buckets_are_cumulative_and_include_their_bound_and_labels_are_escaped() {
        let registry = Registry::default();
        metrics::with_local_recorder(&registry, || {
            for seconds in [0.5, 1.0, 2.0, 1000.0] {
                metrics::histogram!("wait", "command" => "read").record(seconds);
            }
            metrics::gauge!("level", "name" => "a\"b\\\n").set(0.25);
        });
        let text = registry.to_string();
        for line in [
            r#"wait_bucket{command="read",le="0.3"} 0"#,
            r#"wait_bucket{command="read",le="1"} 2"#,
            r#"wait_bucket{command="read",le="300"} 3"#,
            r#"wait_bucket{command="read",le="+Inf"} 4"#,
            r#"wait_sum{command="read"} 1003.5"#,
            r#"wait_count{command="read"} 4"#,
            r#"level{name="a\"b\\\n"} 0.25"#,
        ] {
            assert!(text.lines().any(|found| found == line), "no {line} in:\n{text}");
        }
    }
}
