//! Clients that are too many, silent or stalled, and the server's stop.

use std::os::unix::net::UnixStream;

use super::client::*;
use super::fixture::{MIB, Server, stamped};
use crate::nbd::connection::MAX_DEFERRED;
use crate::nbd::server::MAX_HANDSHAKES;
use crate::nbd::shared::MAX_CONNECTIONS;

#[test]
fn a_client_past_the_limit_is_refused_until_another_leaves() {
    let server = Server::start(MIB);
    let mut clients: Vec<_> = (0..MAX_CONNECTIONS).map(|_| server.client(false)).collect();
    let mut late = server.greeted();
    assert_eq!(late.haggle(GO, &export("")).0, POLICY);
    clients[0].send(&request(DISC, 0, 0));
    assert!(clients[0].is_closed());
    late.go(false);
    late.assert_works();
}

#[test]
fn silent_clients_make_way_for_real_ones() {
    let server = Server::start(MIB);
    let mut attached = server.client(false);
    let mut silent: Vec<_> = (0..MAX_HANDSHAKES).map(|_| server.greeted()).collect();
    server.client(false).assert_works();
    assert!(silent[0].is_closed());
    attached.assert_works();
}

#[test]
fn requests_past_the_queue_limit_wait_their_turn() {
    let server = Server::start(MIB);
    server.state().stuck = 4096..8192;
    let mut client = server.client(false);
    client.send(&request(READ, 4096, 1).repeat(3 * MAX_DEFERRED));
    server.volume.await_waiting(MAX_DEFERRED);
    server.client(false).assert_works();
    assert_eq!(server.state().waiting, MAX_DEFERRED);
    server.volume.release();
    assert!((0..3 * MAX_DEFERRED).all(|_| client.reply(1).error == 0));
}

#[test]
fn the_queued_reads_of_a_client_that_is_gone_are_dropped() {
    let mut server = Server::start(MIB);
    server.state().stuck = 0..1;
    let mut client = server.client(false);
    client.send(&request(READ, 0, 1).repeat(1000));
    server.volume.await_waiting(MAX_DEFERRED);
    drop(client);
    server.volume.release();
    server.begin_stop();
    server.await_stop();
    assert!(server.state().reads <= MAX_DEFERRED + 1);
}

#[test]
fn stalled_clients_that_drain_the_pool_block_nobody() {
    let server = Server::start(32 * MIB);
    let last = u64::from(32 * MIB - 1);
    server.state().stuck = last..last + 1;
    let mut stalled = Vec::new();
    for _ in 0..4 {
        let mut client = server.client(false);
        client.send(&request(READ, last + 1 - 16384, 16384).repeat(MAX_DEFERRED));
        stalled.push(client);
    }
    server.volume.await_waiting(384);
    for index in 0..100 {
        let mut client = server.client(false);
        match index % 2 {
            0 => client.send(&[request(WRITE, 0, 32 * MIB), vec![0; 100]].concat()),
            _ => client.send(&request(READ, 0, 8 * MIB).repeat(4)),
        }
        stalled.push(client);
    }
    for (version, structured) in [(1, false), (2, true)] {
        let (mut client, data) = (server.client(structured), stamped(9, 3 * MIB, version));
        assert_eq!(client.write(FUA, 9, &data), 0);
        assert!(client.call(READ, 9, 3 * MIB).data == data);
    }
}

#[test]
fn a_stop_finishes_the_requests_under_way() {
    let mut server = Server::start(MIB);
    server.state().stuck = 0..1;
    let (mut busy, mut idle, mut silent) =
        (server.client(false), server.client(false), server.greeted());
    busy.send_write(0, 0, b"kept");
    server.volume.await_waiting(1);
    server.begin_stop();
    while idle.call(READ, 512, 1).error == 0 {}
    assert_eq!(idle.write(0, 512, b"late"), ESHUTDOWN);
    assert_eq!(silent.haggle(GO, &export("")).0, 1 << 31 | 7);
    assert!(UnixStream::connect(&server.path).is_err());
    server.volume.release();
    assert_eq!(busy.reply(0).error, 0);
    assert!(busy.is_closed() && idle.is_closed() && silent.is_closed());
    drop((busy, idle));
    server.await_stop();
    assert_eq!(server.state().bytes[..4], *b"kept");
}

#[test]
fn a_stop_gives_up_on_a_client_that_does_not_read() {
    let mut server = Server::start(32 * MIB);
    let mut client = server.client(false);
    client.send(&request(READ, 0, 32 * MIB));
    client.bytes(16);
    server.begin_stop();
    server.await_stop();
    let sent = std::io::copy(&mut client.stream, &mut std::io::sink()).unwrap();
    assert!(sent < u64::from(32 * MIB));
}
