//! The kernel's NBD device, which is set up and changed over netlink.

use std::fs::{self, File};
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileTypeExt, MetadataExt, OpenOptionsExt};
use std::os::unix::net::UnixStream;
use std::path::{Path, PathBuf};
use std::time::Duration;

use anyhow::{Context, bail, ensure};
use neli::consts::nl::NlmF;
use neli::consts::socket::NlFamily;
use neli::err::RouterError;
use neli::genl::{AttrTypeBuilder, Genlmsghdr, GenlmsghdrBuilder, NlattrBuilder};
use neli::nl::NlPayload;
use neli::router::synchronous::NlRouter;
use neli::utils::Groups;

use crate::base::SECTOR_BYTES;

/// These are from `linux/nbd-netlink.h`.
const VERSION: u8 = 1;
const SOCKET_ITEM: u16 = 1;
const SOCKET_DESCRIPTOR: u16 = 1;

#[derive(Clone, Copy)]
enum Command {
    Connect = 1,
    Disconnect = 2,
    Reconfigure = 3,
}

#[derive(Clone, Copy)]
enum Key {
    Index = 1,
    SizeBytes = 2,
    BlockBytes = 3,
    Timeout = 4,
    ServerFlags = 5,
    Sockets = 7,
    DeadConnectionTimeout = 8,
    Backend = 10,
}

type Attribute = (Key, Vec<u8>);

/// Both count whole seconds.
#[derive(Clone, Copy)]
pub struct Timeouts {
    /// After this the kernel gives up a request's socket, and sends the request again.
    pub request: Duration,
    /// How long requests wait while there is no socket, before the device fails.
    pub socket: Duration,
}

impl Timeouts {
    fn attributes(self) -> [Attribute; 2] {
        [
            number(Key::Timeout, self.request.as_secs()),
            number(Key::DeadConnectionTimeout, self.socket.as_secs()),
        ]
    }
}

fn number(key: Key, value: u64) -> Attribute {
    (key, value.to_ne_bytes().into())
}

fn socket_list(sockets: &[UnixStream]) -> Attribute {
    let nest = |kind: u16, payload: &[u8]| {
        [&(4 + payload.len() as u16).to_ne_bytes(), &kind.to_ne_bytes(), payload].concat()
    };
    let item = |it: &UnixStream| {
        nest(SOCKET_ITEM, &nest(SOCKET_DESCRIPTOR, &it.as_raw_fd().to_ne_bytes()))
    };
    (Key::Sockets, sockets.iter().flat_map(item).collect())
}

fn backend_attribute(name: &str) -> Attribute {
    (Key::Backend, [name.as_bytes(), &[0]].concat())
}

/// Returns the index that the kernel answers with, if any.
fn send(
    command: Command,
    attributes: impl IntoIterator<Item = Attribute>,
) -> anyhow::Result<Option<u32>> {
    let encode = |(key, value): Attribute| {
        let key = AttrTypeBuilder::default().nla_type(key as u16).build()?;
        anyhow::Ok(NlattrBuilder::default().nla_type(key).nla_payload(&value[..]).build()?)
    };
    let message: Genlmsghdr<u8, u16> = GenlmsghdrBuilder::default()
        .cmd(command as u8)
        .version(VERSION)
        .attrs(attributes.into_iter().map(encode).collect::<anyhow::Result<_>>()?)
        .build()?;
    let (router, _) = NlRouter::connect(NlFamily::Generic, None, Groups::empty())?;
    let family = router.resolve_genl_family("nbd").ok();
    let family = family.context("the kernel has no NBD driver. Load it with `modprobe nbd`")?;
    let mut index = None;
    for reply in router.send::<_, _, u16, Genlmsghdr<u8, u16>>(
        family,
        NlmF::ACK,
        NlPayload::Payload(message),
    )? {
        let reply = match reply {
            Err(RouterError::Nlmsgerr(refusal)) => match -*refusal.error() {
                libc::EPERM => bail!("that takes root"),
                libc::EBUSY => bail!("it is in use"),
                code => bail!(std::io::Error::from_raw_os_error(code)),
            },
            other => other?,
        };
        let find = |it: &Genlmsghdr<u8, u16>| {
            it.attrs().get_attr_handle().get_attr_payload_as(Key::Index as u16).ok()
        };
        index = reply.get_payload().and_then(find).or(index);
    }
    Ok(index)
}

fn index_in(path: &Path) -> Option<u32> {
    path.file_name()?.to_str()?.strip_prefix("nbd")?.parse().ok()
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub struct Device(u32);

impl Device {
    /// The kernel makes one that does not exist yet.
    pub fn at(path: &Path) -> anyhow::Result<Self> {
        let index = match path.metadata() {
            Ok(found) if found.file_type().is_block_device() => {
                let (major, minor) =
                    (rustix::fs::major(found.rdev()), rustix::fs::minor(found.rdev()));
                index_in(
                    &fs::canonicalize(format!("/sys/dev/block/{major}:{minor}"))
                        .unwrap_or_default(),
                )
            }
            Ok(_) => None,
            Err(_) => index_in(path).filter(|_| path.parent() == Some(Path::new("/dev"))),
        };
        index.map(Self).with_context(|| {
            format!("{} is not a whole NBD device, such as /dev/nbd0", path.display())
        })
    }

    /// Fails unless it is attached for writing.
    pub fn find(path: &Path) -> anyhow::Result<Self> {
        let (device, name) = (Self::at(path)?, path.display());
        ensure!(device.bytes() > 0, "{name} is not attached");
        ensure!(
            device.property("ro").as_deref() != Some("1"),
            "{name} is read-only, so it may be a snapshot"
        );
        Ok(device)
    }

    pub fn all() -> Vec<Self> {
        let entries = fs::read_dir("/sys/block").into_iter().flatten().flatten();
        let mut all = Vec::from_iter(entries.filter_map(|it| index_in(&it.path())).map(Self));
        all.sort();
        all
    }

    pub fn path(self) -> PathBuf {
        format!("/dev/nbd{}", self.0).into()
    }

    fn property(self, name: &str) -> Option<String> {
        let text = fs::read_to_string(format!("/sys/block/nbd{}/{name}", self.0)).ok()?;
        Some(text.strip_suffix('\n')?.to_owned())
    }

    pub fn bytes(self) -> u64 {
        self.property("size").and_then(|it| it.parse().ok()).unwrap_or(0) * SECTOR_BYTES as u64
    }

    /// The process that has attached it.
    pub fn owner(self) -> Option<String> {
        self.property("pid")
    }

    /// The name that it was attached under. Linux before 5.14 keeps none.
    pub fn backend(self) -> Option<String> {
        self.property("backend").filter(|it| !it.is_empty())
    }

    /// With no device it takes the first that is free.
    pub fn connect(
        device: Option<Self>,
        (bytes, flags, backend): (u64, u16, &str),
        sockets: &[UnixStream],
        timeouts: Timeouts,
    ) -> anyhow::Result<Self> {
        let attributes = [
            number(Key::SizeBytes, bytes),
            number(Key::BlockBytes, SECTOR_BYTES as u64),
            number(Key::ServerFlags, flags.into()),
            socket_list(sockets),
            backend_attribute(backend),
        ];
        let attributes =
            attributes.into_iter().chain(timeouts.attributes()).chain(device.map(Self::index));
        send(Command::Connect, attributes)?
            .map(Self)
            .or(device)
            .context("the kernel has named no device")
    }

    fn index(self) -> Attribute {
        (Key::Index, self.0.to_ne_bytes().into())
    }

    fn reconfigure(self, attributes: impl IntoIterator<Item = Attribute>) -> anyhow::Result<()> {
        let backend = self.backend().as_deref().map(backend_attribute);
        send(Command::Reconfigure, [self.index()].into_iter().chain(backend).chain(attributes))
            .map(drop)
    }

    /// Offers sockets in place of dead ones, and returns those that the kernel has taken.
    pub fn reconnect(
        self,
        mut sockets: Vec<UnixStream>,
        timeouts: Timeouts,
    ) -> anyhow::Result<Vec<UnixStream>> {
        self.reconfigure(timeouts.attributes().into_iter().chain([socket_list(&sockets)]))?;
        // It reports no error for one that it has no use for yet. But it sets this on all that it takes.
        sockets.retain(|it| it.write_timeout().is_ok_and(|it| it.is_some()));
        Ok(sockets)
    }

    /// For a device of one socket: a request that is due is sent again only if that has been replaced.
    pub fn wait_for_ever(self, socket: &UnixStream, timeouts: Timeouts) -> anyhow::Result<()> {
        socket.set_write_timeout(None)?;
        // That also makes requests due after 30 s, which only the queue's own setting changes.
        self.set_timeouts(Timeouts { request: Duration::ZERO, ..timeouts })?;
        let setting = format!("/sys/block/nbd{}/queue/io_timeout", self.0);
        Ok(fs::write(setting, timeouts.request.as_millis().to_string())?)
    }

    pub fn set_timeouts(self, timeouts: Timeouts) -> anyhow::Result<()> {
        self.reconfigure(timeouts.attributes())
    }

    pub fn resize(self, bytes: u64) -> anyhow::Result<()> {
        self.reconfigure([number(Key::SizeBytes, bytes)])
    }

    /// Every request fails from now on, also those under way.
    pub fn disconnect(self) -> anyhow::Result<()> {
        send(Command::Disconnect, [self.index()]).map(drop)
    }

    /// Flushes and disconnects it, unless it is mounted or otherwise claimed.
    pub fn detach(self) -> anyhow::Result<()> {
        let claim = match File::options().read(true).custom_flags(libc::O_EXCL).open(self.path()) {
            Err(error) if error.raw_os_error() == Some(libc::EBUSY) => {
                bail!("it is in use. Unmount it first")
            }
            other => other?,
        };
        claim.sync_all().context("it cannot be flushed, so that takes --force")?;
        self.disconnect()
    }
}
