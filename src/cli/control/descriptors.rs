//! Passing a backup's link to a server along with the request, so that no data goes through the
//! command's process.

use std::io::{self, IoSlice, IoSliceMut, Write};
use std::mem::MaybeUninit;
use std::os::fd::{BorrowedFd, OwnedFd};
use std::os::unix::net::UnixStream;

use rustix::net::{
    RecvAncillaryBuffer, RecvAncillaryMessage, RecvFlags, SendAncillaryBuffer,
    SendAncillaryMessage, SendFlags, recvmsg, sendmsg,
};

const SPACE: usize = rustix::cmsg_space!(ScmRights(2));

/// `line` is not empty.
pub fn send(
    mut stream: &UnixStream,
    line: &[u8],
    link: Option<[BorrowedFd<'_>; 2]>,
) -> io::Result<()> {
    let mut space = [MaybeUninit::uninit(); SPACE];
    let mut ancillary = SendAncillaryBuffer::new(&mut space);
    link.iter().for_each(|link| _ = ancillary.push(SendAncillaryMessage::ScmRights(link)));
    let sent = sendmsg(stream, &[IoSlice::new(line)], &mut ancillary, SendFlags::NOSIGNAL)?;
    stream.write_all(&line[sent..])
}

/// The first byte of a request, and the link that has come with it.
pub fn receive(stream: &UnixStream) -> io::Result<([u8; 1], Option<[OwnedFd; 2]>)> {
    let (mut first, mut space) = ([0], [MaybeUninit::uninit(); SPACE]);
    let mut ancillary = RecvAncillaryBuffer::new(&mut space);
    let flags = RecvFlags::CMSG_CLOEXEC;
    if rustix::io::retry_on_intr(|| {
        recvmsg(stream, &mut [IoSliceMut::new(&mut first)], &mut ancillary, flags)
    })?
    .bytes
        == 0
    {
        return Err(io::ErrorKind::UnexpectedEof.into());
    }
    let link = ancillary.drain().find_map(|message| match message {
        RecvAncillaryMessage::ScmRights(all) => Vec::from_iter(all).try_into().ok(),
        _ => None,
    });
    Ok((first, link))
}
