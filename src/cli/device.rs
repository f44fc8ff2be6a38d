//! The kernel's NBD device, which can be resized while it is attached.

use std::fs;
use std::os::unix::fs::{FileTypeExt, MetadataExt};
use std::path::{Path, PathBuf};

use anyhow::{Context, ensure};
use neli::consts::nl::NlmF;
use neli::consts::socket::NlFamily;
use neli::genl::{AttrTypeBuilder, Genlmsghdr, GenlmsghdrBuilder, NlattrBuilder};
use neli::nl::NlPayload;
use neli::router::synchronous::NlRouter;
use neli::utils::Groups;

/// From `linux/nbd-netlink.h`.
const RECONFIGURE: u8 = 3;
const INDEX: u16 = 1;
const SIZE_BYTES: u16 = 2;
const VERSION: u8 = 1;

pub struct Device {
    path: PathBuf,
    index: u32,
    pub bytes: u64,
}

impl Device {
    /// Fails unless `path` is a whole NBD device that is attached for writing.
    pub fn find(path: &Path) -> anyhow::Result<Self> {
        let name = path.display();
        let found = path.metadata().with_context(|| format!("cannot use {name}"))?;
        let (major, minor) = (rustix::fs::major(found.rdev()), rustix::fs::minor(found.rdev()));
        let home = fs::canonicalize(format!("/sys/dev/block/{major}:{minor}")).unwrap_or_default();
        let index = home.file_name().and_then(|it| it.to_str()?.strip_prefix("nbd")?.parse().ok());
        let index = (index.filter(|_| found.file_type().is_block_device()))
            .with_context(|| format!("{name} is not a whole NBD device, such as /dev/nbd0"))?;
        let number = |file| fs::read_to_string(home.join(file)).ok()?.trim().parse::<u64>().ok();
        let sectors = number("size").filter(|sectors| *sectors > 0);
        let sectors = sectors.with_context(|| format!("{name} is not attached"))?;
        ensure!(number("ro") != Some(1), "{name} is read-only, so it may be a snapshot");
        Ok(Self { path: path.to_owned(), index, bytes: sectors * 512 })
    }

    pub fn resize(&self, bytes: u64) -> anyhow::Result<()> {
        self.reconfigure(bytes).with_context(|| {
            format!(
                "the drive has grown, but the kernel did not resize {}. That takes root, and a \
                 device that was attached through netlink. The same command can be run again",
                self.path.display()
            )
        })
    }

    fn reconfigure(&self, bytes: u64) -> anyhow::Result<()> {
        let attribute = |kind: u16, value: &[u8]| {
            let kind = AttrTypeBuilder::default().nla_type(kind).build()?;
            anyhow::Ok(NlattrBuilder::default().nla_type(kind).nla_payload(value).build()?)
        };
        let attributes = [
            attribute(INDEX, &self.index.to_ne_bytes())?,
            attribute(SIZE_BYTES, &bytes.to_ne_bytes())?,
        ];
        let message: Genlmsghdr<u8, u16> = GenlmsghdrBuilder::default()
            .cmd(RECONFIGURE)
            .version(VERSION)
            .attrs(attributes.into_iter().collect())
            .build()?;
        let (router, _) = NlRouter::connect(NlFamily::Generic, None, Groups::empty())?;
        let family = router.resolve_genl_family("nbd")?;
        let mut replies = router.send::<_, _, u16, Genlmsghdr<u8, u16>>(
            family,
            NlmF::ACK,
            NlPayload::Payload(message),
        )?;
        Ok(replies.try_for_each(|reply| reply.map(drop))?)
    }
}
