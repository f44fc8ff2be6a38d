//! The server as a client sees it, over Unix sockets and a volume in memory.

mod client;
mod encryption;
mod fixture;
mod fuzz;
mod limits;
mod negotiation;
mod succession;
mod transmission;
