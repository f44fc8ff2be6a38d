//! `railyard plan spans`.

use std::fmt;
use std::num::NonZeroU64;
use std::str::FromStr;

use serde::Serialize;

use super::medium::MediumFlags;
use super::report::{OutputFlags, figure, table};
use super::values;
use crate::base::Size;
use crate::cli::terminal::bad_usage;
use crate::model::physics::spiral::DiscSector;
use crate::model::planning::spans::{DiscModel, ObjectFile, ObjectKind, Packing};

pub const EXAMPLES: &str = "\
Examples:
  railyard plan spans --file 100MB --fetch 10,100,1000 --at rim
  railyard plan spans --file 1GB --fetch 50 --object 400K --at 500MB
  railyard plan spans --file 90000K --fetch 500 --inner 9 --outer 9 --span 1";

#[derive(Debug, clap::Args)]
pub struct SpansArgs {
    /// The size of the file
    #[arg(long, value_name = "SIZE", value_parser = values::bytes)]
    file: NonZeroU64,
    /// How many different objects a query fetches; several, with commas, make a row each
    #[arg(long, value_name = "N", required = true, value_delimiter = ',')]
    fetch: Vec<NonZeroU64>,
    /// Where the file lies: hub, rim, or the offset of its start on the disc
    #[arg(long, value_name = "PLACE", default_value = "hub")]
    at: FilePosition,
    /// The size of an object [default: one sector]
    #[arg(long, value_name = "SIZE", value_parser = values::bytes)]
    object: Option<NonZeroU64>,
    /// Pack small objects end to end across sectors, as objects larger than a sector always are
    #[arg(long)]
    crossing: bool,
    #[command(flatten)]
    pub output: OutputFlags,
    #[command(flatten)]
    medium: MediumFlags,
}

#[derive(Clone, Copy, Debug)]
enum FilePosition {
    Offset(Size),
    Rim,
}

#[derive(Serialize)]
pub struct SpansPlan {
    objects: u64,
    object_kind: ObjectKind,
    first_track: u64,
    tracks: u64,
    span_tracks: u32,
    seeks: Vec<Seeks>,
}

#[derive(Serialize)]
struct Seeks {
    fetched: u64,
    exact: Option<f64>,
    average_cav: f64,
    multiple_cav: f64,
}

impl SpansArgs {
    pub fn answer(&self) -> anyhow::Result<SpansPlan> {
        let medium = self.medium.medium()?;
        let file = self.file(medium)?;
        let objects = file.objects();
        if let Some(fetched) = self.fetch.iter().find(|fetched| fetched.get() > objects) {
            return Err(bad_usage(format!(
                "cannot fetch {fetched} objects from a file of {objects}: lower --fetch"
            )));
        }
        let seeks = self.fetch.iter().map(|fetched| fetched.get()).map(|fetched| Seeks {
            fetched,
            exact: file.exact_for_one_track(fetched).or_else(|| file.exact_by_recursion(fetched)),
            average_cav: file.average_cav(fetched as f64),
            multiple_cav: file.multiple_cav(fetched as f64),
        });
        Ok(SpansPlan {
            objects,
            object_kind: file.object_kind(),
            first_track: file.tracks().0.0,
            tracks: file.track_count(),
            span_tracks: medium.span_tracks.get(),
            seeks: seeks.collect(),
        })
    }

    fn file(&self, medium: DiscModel) -> anyhow::Result<ObjectFile> {
        let sector_bytes = NonZeroU64::from(medium.sector_bytes);
        // Rounded down as the disc is, so that a file of the disc's size fits.
        let sectors = self.file.get() / sector_bytes;
        let start = match self.at {
            FilePosition::Offset(offset) => offset.0 / sector_bytes,
            FilePosition::Rim => medium.spiral.sectors().saturating_sub(sectors),
        };
        let object_bytes = self.object.unwrap_or(sector_bytes);
        let crosses = self.crossing || object_bytes > sector_bytes;
        let packing = if crosses { Packing::EndToEnd } else { Packing::WithinSectors };
        ObjectFile::new(medium, DiscSector(start), sectors, object_bytes, packing)
            .map_err(bad_usage)
    }
}

impl FromStr for FilePosition {
    type Err = &'static str;

    fn from_str(text: &str) -> Result<Self, Self::Err> {
        match text {
            "hub" => Ok(Self::Offset(Size(0))),
            "rim" => Ok(Self::Rim),
            _ => text
                .parse()
                .map(Self::Offset)
                .map_err(|_| "expected hub, rim or a size such as 1GB"),
        }
    }
}

impl fmt::Display for SpansPlan {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Self { objects, first_track, tracks, span_tracks, .. } = self;
        let kind = match self.object_kind {
            ObjectKind::NonCrossing => "non-crossing",
            ObjectKind::Crossing => "crossing",
            ObjectKind::Large => "large",
        };
        let last_track = first_track + tracks - 1;
        writeln!(f, "{objects} {kind} objects on tracks {first_track} to {last_track}.")?;
        writeln!(f, "Expected seeks with {span_tracks}-track spans:\n")?;
        let rows = self.seeks.iter().map(|seeks| {
            let exact = seeks.exact.map_or_else(|| "too large".to_owned(), figure);
            let [average, multiple] = [seeks.average_cav, seeks.multiple_cav].map(figure);
            [seeks.fetched.to_string(), exact, average, multiple]
        });
        table(f, ["fetched", "exact", "average CAV", "multiple CAV"], rows)
    }
}
