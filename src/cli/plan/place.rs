//! `railyard plan place`.

use std::fmt;
use std::num::{NonZeroU8, NonZeroU16};
use std::str::FromStr;

use serde::Serialize;

use super::medium::MediumFlags;
use super::report::{OutputFlags, figure, table};
use super::values;
use crate::base::Size;
use crate::cli::control::text::parse_share;
use crate::cli::terminal::bad_usage;
use crate::model::planning::place::{DataDiscs, QueriedExtent, Query};

pub const EXAMPLES: &str = "\
Examples:
  railyard plan place index:1GB:50:0.5% mail:4GB:5:0.1% backup:6GB:1:scan
  railyard plan place photos:20GB:2:0.01:400K log:1GB:30:0.002 --data-libraries 8";

const MAX_RATE: f64 = 1e12;
const MAX_NAME_BYTES: usize = 72;

#[derive(Debug, clap::Args)]
pub struct PlaceArgs {
    /// NAME:SIZE:RATE:SELECTIVITY[:OBJECT]. RATE is queries in any one unit of time. SELECTIVITY is
    /// the share of the objects that a query fetches (0.01 or 1%), or `scan` for a sequential read.
    /// OBJECT is their size, 4KiB by default
    #[arg(value_name = "EXTENT", required = true)]
    extents: Vec<NamedExtent>,
    /// As array.data_libraries
    #[arg(long, value_name = "COUNT", default_value = "5")]
    data_libraries: NonZeroU8,
    /// As array.stripe_unit
    #[arg(long, value_name = "SIZE", default_value = "64KiB")]
    stripe_unit: Size,
    /// As library.slots
    #[arg(long, value_name = "COUNT", default_value = "150")]
    slots: NonZeroU16,
    #[command(flatten)]
    pub output: OutputFlags,
    #[command(flatten)]
    medium: MediumFlags,
}

#[derive(Clone, Debug)]
struct NamedExtent {
    name: String,
    extent: QueriedExtent,
}

#[derive(Serialize)]
pub struct PlacePlan {
    disc_set_bytes: u64,
    partitions: Vec<PartitionRow>,
    seek_rate: f64,
    given_seek_rate: f64,
    saving: f64,
    optimal: bool,
}

#[derive(Serialize)]
struct PartitionRow {
    name: String,
    offset: u64,
    bytes: u64,
    first_disc_set: u64,
    last_disc_set: u64,
    seek_rate: f64,
}

impl PlaceArgs {
    pub fn answer(&self) -> anyhow::Result<PlacePlan> {
        let medium = self.medium.medium()?;
        let discs =
            DataDiscs::new(medium, self.data_libraries, self.stripe_unit.0, self.slots.get())
                .map_err(bad_usage)?;
        let extents: Vec<_> = self.extents.iter().map(|named| named.extent).collect();
        let placement = discs.place(&extents).map_err(bad_usage)?;

        let disc_set_bytes = discs.set_bytes();
        let partitions = placement.partitions.iter().map(|placed| PartitionRow {
            name: self.extents[placed.extent].name.clone(),
            offset: placed.offset,
            bytes: placed.bytes,
            first_disc_set: placed.offset / disc_set_bytes,
            last_disc_set: (placed.offset + placed.bytes - 1) / disc_set_bytes,
            seek_rate: placed.seek_rate,
        });
        let seek_rate: f64 = placement.partitions.iter().map(|placed| placed.seek_rate).sum();
        let given_seek_rate = placement.given_seek_rate;
        let saving =
            if seek_rate < given_seek_rate { 1.0 - seek_rate / given_seek_rate } else { 0.0 };
        Ok(PlacePlan {
            disc_set_bytes,
            partitions: partitions.collect(),
            seek_rate,
            given_seek_rate,
            saving,
            optimal: placement.optimal,
        })
    }
}

impl FromStr for NamedExtent {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let (name, size, rate, share, object) = match text.split(':').collect::<Vec<_>>()[..] {
            [name, size, rate, share] => (name, size, rate, share, "4KiB"),
            [name, size, rate, share, object] => (name, size, rate, share, object),
            _ => return Err("expected NAME:SIZE:RATE:SELECTIVITY, such as index:1GB:50:1%".into()),
        };
        if !(1..=MAX_NAME_BYTES).contains(&name.len()) {
            return Err(format!("the name must be 1 to {MAX_NAME_BYTES} bytes long"));
        }
        let (bytes, object_bytes) = (values::bytes(size)?, values::bytes(object)?);
        let query_rate = rate.parse().ok().filter(|rate| (0.0..=MAX_RATE).contains(rate));
        let query_rate: f64 =
            query_rate.ok_or(format!("the rate must be from 0 to {MAX_RATE:e}"))?;
        let query = match share {
            "scan" => Query::Scan,
            _ if object_bytes > bytes => return Err("the object is larger than the extent".into()),
            _ => Query::Random { selectivity: selectivity(share)?, object_bytes },
        };
        let extent = QueriedExtent { bytes, query_rate: query_rate.abs(), query };
        Ok(Self { name: name.to_owned(), extent })
    }
}

fn selectivity(text: &str) -> Result<f64, &'static str> {
    parse_share(text).ok_or("the selectivity must be above 0 and at most 1 (100%), or scan")
}

impl fmt::Display for PlacePlan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        writeln!(f, "From hub to rim, on disc sets of {} bytes:\n", self.disc_set_bytes)?;
        let rows = self.partitions.iter().map(|partition| {
            let PartitionRow { name, offset, bytes, seek_rate, .. } = partition;
            let sets = match (partition.first_disc_set, partition.last_disc_set) {
                (first, last) if first == last => first.to_string(),
                (first, last) => format!("{first}-{last}"),
            };
            [name.clone(), offset.to_string(), bytes.to_string(), sets, figure(*seek_rate)]
        });
        table(f, ["extent", "offset", "bytes", "disc set", "seeks"], rows)?;
        let best = figure(self.seek_rate);
        let given = figure(self.given_seek_rate);
        writeln!(f, "\n{best} seeks a unit of time, against {given} as given from offset 0.")?;
        writeln!(f, "The saving is {:.1}%.", 100.0 * self.saving)?;
        if !self.optimal {
            writeln!(
                f,
                "There are too many extents to try every order, so a better one may exist."
            )?;
        }
        Ok(())
    }
}
