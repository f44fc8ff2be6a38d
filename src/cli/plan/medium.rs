//! The flags that describe a disc and its drive.

use std::num::{NonZeroU16, NonZeroU32};

use super::values;
use crate::base::Size;
use crate::cli::terminal::bad_usage;
use crate::model::physics::spiral::Spiral;
use crate::model::planning::spans::DiscModel;

#[derive(Debug, clap::Args)]
#[command(next_help_heading = "Disc (a DVD-RAM by default)")]
pub struct MediumFlags {
    /// User data on one disc
    #[arg(long, value_name = "SIZE", default_value = "2.6GB")]
    disc_size: Size,
    /// The size of a sector, up to 32KiB
    #[arg(long, value_name = "SIZE", default_value = "2KiB", value_parser = sector_bytes)]
    sector: NonZeroU16,
    /// Sectors in the innermost track
    #[arg(long, value_name = "SECTORS", default_value = "17")]
    inner: u64,
    /// Sectors in the outermost track
    #[arg(long, value_name = "SECTORS", default_value = "40")]
    outer: u64,
    /// Tracks that the drive reads without a seek
    #[arg(long, value_name = "TRACKS", default_value = "10")]
    span: NonZeroU32,
}

impl MediumFlags {
    pub fn medium(&self) -> anyhow::Result<DiscModel> {
        let sectors = self.disc_size.0 / u64::from(self.sector.get());
        let spiral = Spiral::new(sectors, self.inner, self.outer).map_err(bad_usage)?;
        Ok(DiscModel { spiral, sector_bytes: self.sector, span_tracks: self.span })
    }
}

fn sector_bytes(text: &str) -> Result<NonZeroU16, String> {
    let bytes = NonZeroU16::try_from(values::bytes(text)?).ok();
    bytes.filter(|bytes| bytes.get() <= 32 << 10).ok_or_else(|| "a sector is at most 32KiB".into())
}
