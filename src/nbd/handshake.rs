//! Fixed newstyle negotiation.
//!
//! Nothing is read ahead, so no byte that was sent before STARTTLS can pass for an encrypted one.

use std::borrow::Cow;
use std::io;

use tokio::io::{AsyncReadExt, AsyncWriteExt};
use tokio::sync::OwnedSemaphorePermit;

use super::context::MetaContext;
use super::export::{Export, Terms};
use super::shared::{MAX_CONNECTIONS, Shared};
use super::socket::{self, Socket};
use super::wire::handshake_flag::{FIXED_NEWSTYLE, NO_ZEROES};
use super::wire::option_reply::{self as reply, ERR_INVALID};
use super::wire::{MAX_PAYLOAD_BYTES, info, magic, option, violation};
use crate::base::BLOCK_BYTES;
use crate::volume::{Attachment, Denial};

pub const MAX_OPTION_BYTES: u32 = 16 << 10;

/// A client's place among the connections, and among the users of its export.
pub type Permits = (OwnedSemaphorePermit, Attachment);

/// A client that may start sending requests.
pub struct Admitted {
    pub socket: Socket,
    pub export: Export,
    pub permits: Permits,
    /// What has been read from the socket already.
    pub unread: Vec<u8>,
}

/// Haggles until the client picks an export, or gives up politely.
pub async fn negotiate(mut socket: Socket, shared: &Shared) -> io::Result<Option<Admitted>> {
    let offered = FIXED_NEWSTYLE | NO_ZEROES;
    let greeting = [magic::GREETING, &magic::OPTION.to_be_bytes(), &offered.to_be_bytes()];
    socket::send(&mut socket.writer, &greeting.concat()).await?;
    let flags = socket.reader.read_u32().await?;
    if flags & !u32::from(offered) != 0 {
        return Err(violation("it is not an NBD client, or it set an unknown handshake flag"));
    }
    let mut negotiation = Negotiation {
        shared,
        pads_export: flags & u32::from(NO_ZEROES) == 0,
        encrypted: false,
        structured: false,
        selected: None,
        option: 0,
        output: Vec::new(),
    };
    loop {
        let data;
        (negotiation.option, data) = read_option(&mut socket).await?;
        let next = match negotiation.answer(data.as_deref(), &socket) {
            Ok(next) => next,
            // This option has no way to say no.
            Err(Refusal(_, why)) if negotiation.option == option::EXPORT_NAME => {
                return Err(violation(why.into_owned()));
            }
            Err(Refusal(code, why)) => {
                negotiation.reply(code, &[why.as_bytes()]);
                Next::Haggle
            }
        };
        socket::send(&mut socket.writer, &std::mem::take(&mut negotiation.output)).await?;
        match (next, &shared.tls) {
            (Next::Transmit(export, permits), _) => {
                return Ok(Some(Admitted { socket, export, permits, unread: Vec::new() }));
            }
            (Next::Close, _) => return socket.writer.shutdown().await.map(|()| None),
            (Next::StartTls, Some(tls)) => {
                socket = tls.accept(socket).await?;
                // Nothing else has been agreed yet, so there is nothing to forget.
                negotiation.encrypted = true;
            }
            _ => {}
        }
    }
}

/// An option, and its data unless that was too long to keep.
async fn read_option(socket: &mut Socket) -> io::Result<(u32, Option<Vec<u8>>)> {
    let reader = &mut socket.reader;
    if reader.read_u64().await? != magic::OPTION {
        return Err(violation("an option has the wrong magic number"));
    }
    let option = reader.read_u32().await?;
    let length = reader.read_u32().await?;
    if length > MAX_PAYLOAD_BYTES {
        return Err(violation(format!("an option claims to be {length} bytes long")));
    }
    if length > MAX_OPTION_BYTES {
        socket::discard(reader, length.into()).await?;
        return Ok((option, None));
    }
    let mut data = vec![0; length as usize];
    reader.read_exact(&mut data).await?;
    Ok((option, Some(data)))
}

enum Next {
    Haggle,
    StartTls,
    Transmit(Export, Permits),
    Close,
}

/// An error reply's type, and its text.
struct Refusal(u32, Cow<'static, str>);

const fn refusal(code: u32, why: &'static str) -> Refusal {
    Refusal(code, Cow::Borrowed(why))
}

const MALFORMED: Refusal = refusal(ERR_INVALID, "the option's data is malformed");

impl From<Denial> for Refusal {
    fn from(denial: Denial) -> Self {
        let is_unknown = matches!(denial, Denial::Unknown);
        let code = if is_unknown { reply::ERR_UNKNOWN } else { reply::ERR_POLICY };
        Self(code, denial.to_string().into())
    }
}

struct Negotiation<'a> {
    shared: &'a Shared,
    pads_export: bool,
    encrypted: bool,
    structured: bool,
    /// The contexts that are selected, and for which export.
    selected: Option<(String, Vec<MetaContext>)>,
    /// The option being answered, and the replies to it so far.
    option: u32,
    output: Vec<u8>,
}

impl Negotiation<'_> {
    fn answer(&mut self, data: Option<&[u8]>, socket: &Socket) -> Result<Next, Refusal> {
        let fields = data.map(Fields).ok_or(refusal(reply::ERR_TOO_BIG, "the option is too long"));
        let mut next = Next::Haggle;
        match self.option {
            option::ABORT => next = Next::Close,
            option::STARTTLS if self.shared.tls.is_none() => {
                return Err(refusal(reply::ERR_POLICY, "this server has no TLS certificates"));
            }
            option::STARTTLS if self.encrypted => {
                return Err(refusal(ERR_INVALID, "TLS is already on"));
            }
            option::STARTTLS => next = fields?.end().map(|()| Next::StartTls)?,
            _ if self.shared.is_stopping() => {
                return Err(refusal(reply::ERR_SHUTDOWN, "the server is stopping"));
            }
            _ if self.shared.tls.is_some() && !self.encrypted => {
                return Err(refusal(reply::ERR_TLS_REQD, "this server requires TLS"));
            }
            option::EXPORT_NAME => return self.export_name(fields?.0, socket),
            option::INFO | option::GO => next = self.describe(fields?, socket)?,
            option::LIST => {
                fields?.end()?;
                for name in self.shared.exports.names(&socket.peer) {
                    let length = (name.len() as u32).to_be_bytes();
                    self.reply(reply::SERVER, &[&length, name.as_bytes()]);
                }
            }
            option::STRUCTURED_REPLY => self.structured = fields?.end().map(|()| true)?,
            option::LIST_META_CONTEXT => self.contexts(fields?, socket)?,
            option::SET_META_CONTEXT => {
                // Even a failed selection replaces the last one.
                self.selected = None;
                self.contexts(fields?, socket)?;
            }
            _ => return Err(refusal(reply::ERR_UNSUP, "this server does not know the option")),
        }
        self.reply(reply::ACK, &[]);
        Ok(next)
    }

    fn export_name(&mut self, name: &[u8], socket: &Socket) -> Result<Next, Refusal> {
        let (export, permits) = self.attach(self.open(name, socket)?.terms, socket)?;
        self.output = export.size_and_flags();
        if self.pads_export {
            self.output.extend([0; 124]);
        }
        Ok(Next::Transmit(export, permits))
    }

    fn describe(&mut self, mut fields: Fields<'_>, socket: &Socket) -> Result<Next, Refusal> {
        let name = fields.string()?;
        let mut wants_name = false;
        for _ in 0..u16::from_be_bytes(fields.array()?) {
            wants_name |= u16::from_be_bytes(fields.array()?) == info::NAME;
        }
        fields.end()?;
        let (export, permits) = match self.open(name, socket)? {
            export if self.option == option::INFO => (export, None),
            export => self.attach(export.terms, socket).map(|(it, permits)| (it, Some(permits)))?,
        };

        self.reply(reply::INFO, &[&info::EXPORT.to_be_bytes(), &export.size_and_flags()]);
        let sizes = [1, BLOCK_BYTES as u32, MAX_PAYLOAD_BYTES].map(u32::to_be_bytes);
        self.reply(reply::INFO, &[&info::BLOCK_SIZE.to_be_bytes(), sizes.as_flattened()]);
        if wants_name {
            let name = String::from_utf8_lossy(name);
            let name = self.shared.exports.canonical_name(&name);
            self.reply(reply::INFO, &[&info::NAME.to_be_bytes(), name.as_bytes()]);
        }
        Ok(permits.map_or(Next::Haggle, |permits| Next::Transmit(export, permits)))
    }

    fn contexts(&mut self, mut fields: Fields<'_>, socket: &Socket) -> Result<(), Refusal> {
        let listing = self.option == option::LIST_META_CONTEXT;
        if !listing && !self.structured {
            return Err(refusal(ERR_INVALID, "metadata contexts need structured replies"));
        }
        let name = fields.string()?;
        let count = u32::from_be_bytes(fields.array()?);
        let queries = (0..count).map(|_| fields.string()).collect::<Result<Vec<_>, _>>()?;
        fields.end()?;
        let name = self.open(name, socket)?.terms.name;
        let earlier = || self.shared.exports.earlier(&name);
        let contexts = MetaContext::matching(&queries, listing, earlier);
        for (id, context) in (1u32..).zip(&contexts) {
            let id = if listing { 0 } else { id };
            self.reply(reply::META_CONTEXT, &[&id.to_be_bytes(), context.name().as_bytes()]);
        }
        if !listing {
            self.selected = Some((name, contexts));
        }
        Ok(())
    }

    fn open(&self, name: &[u8], socket: &Socket) -> Result<Export, Refusal> {
        let name = str::from_utf8(name).map_err(|_| Denial::Unknown)?.to_owned();
        let selected = self.selected.clone().filter(|(selected, _)| *selected == name);
        let contexts = selected.map_or(Vec::new(), |(_, contexts)| contexts);
        let terms = Terms { name, structured: self.structured, contexts, ..Terms::default() };
        Ok(Export::open(&*self.shared.exports, terms, socket)?)
    }

    fn attach(&self, terms: Terms, socket: &Socket) -> Result<(Export, Permits), Refusal> {
        let permit = self.shared.connection_permit().map_err(|why| {
            tracing::warn!("refused a client: {MAX_CONNECTIONS} are connected");
            refusal(reply::ERR_POLICY, why)
        })?;
        let (export, attachment) = Export::attach(&*self.shared.exports, terms, socket)?;
        Ok((export, (permit, attachment)))
    }

    fn reply(&mut self, kind: u32, parts: &[&[u8]]) {
        let data = parts.concat();
        self.output.extend(magic::OPTION_REPLY.to_be_bytes());
        self.output.extend([self.option, kind, data.len() as u32].map(u32::to_be_bytes).concat());
        self.output.extend(data);
    }
}

/// What is still to be parsed of an option's data.
struct Fields<'a>(&'a [u8]);

impl<'a> Fields<'a> {
    fn array<const N: usize>(&mut self) -> Result<[u8; N], Refusal> {
        let (array, rest) = self.0.split_first_chunk().ok_or(MALFORMED)?;
        self.0 = rest;
        Ok(*array)
    }

    fn string(&mut self) -> Result<&'a [u8], Refusal> {
        let length = u32::from_be_bytes(self.array()?) as usize;
        self.0.split_off(..length).ok_or(MALFORMED)
    }

    fn end(self) -> Result<(), Refusal> {
        if self.0.is_empty() { Ok(()) } else { Err(MALFORMED) }
    }
}
