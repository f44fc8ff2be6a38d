//! A client that dies with writes under way, and the one that follows it.

use std::io::{Read, Write};
use std::net::{Shutdown, TcpStream};
use std::time::Duration;

use super::client::*;
use super::fixture::{MIB, Server, stamped};
use crate::nbd::connection::MAX_DEFERRED;

/// Long enough for a request that is wrongly let by to show it.
const OVERTAKING_TIME: Duration = Duration::from_millis(200);

/// Sends so many writes of the first block that the last one, of the second, stays unread.
fn queue_writes<S: Read + Write>(server: &Server, client: &mut Client<S>) {
    server.state().stuck = 0..1;
    (0..2 * MAX_DEFERRED).for_each(|_| client.send_write(0, 0, &[1]));
    client.send_write(0, 4096, &stamped(4096, 512, 1));
    server.volume.await_waiting(MAX_DEFERRED);
}

fn over_tcp(server: &Server) -> Client<TcpStream> {
    let mut client = Client::greet(server.tcp_socket(), 3);
    client.go(false);
    client
}

#[test]
fn what_a_dead_client_has_left_unread_never_lands_on_its_successors_writes() {
    let server = Server::start(MIB);
    let mut dead = over_tcp(&server);
    queue_writes(&server, &mut dead);
    drop(dead);
    let mut successor = server.client(false);
    successor.send_write(0, 4096, &stamped(4096, 512, 2));
    std::thread::sleep(OVERTAKING_TIME);
    assert_eq!(server.state().bytes[4096..4608], [0; 512], "it has not waited");
    server.volume.release();
    assert_eq!(successor.reply(0).error, 0);
    std::thread::sleep(OVERTAKING_TIME);
    assert_eq!(successor.call(READ, 4096, 512).data, stamped(4096, 512, 2));
}

#[test]
fn a_write_that_is_sent_again_on_another_connection_waits_for_the_first() {
    let server = Server::start(MIB);
    let (mut first, mut second) = (server.client(false), server.client(false));
    server.state().stuck = 0..1;
    first.send_write(0, 0, &stamped(0, 1024, 1));
    server.volume.await_waiting(1);
    drop(first);
    assert_eq!(second.write(0, 1024, &[2]), 0, "other bytes need not wait");
    second.send_write(0, 512, &stamped(512, 512, 2));
    std::thread::sleep(OVERTAKING_TIME);
    server.volume.release();
    assert_eq!(second.reply(0).error, 0);
    assert_eq!(second.call(READ, 512, 512).data, stamped(512, 512, 2));
}

/// Takes every place with a read, so that a trim of the second block is read and cannot begin.
fn hold_a_trim_up<S: Read + Write>(server: &Server, client: &mut Client<S>) {
    server.state().stuck = 0..1;
    client.send(&[request(READ, 0, 1).repeat(MAX_DEFERRED), request(TRIM, 4096, 512)].concat());
    server.volume.await_waiting(MAX_DEFERRED);
    std::thread::sleep(OVERTAKING_TIME);
}

#[test]
fn a_change_that_has_not_begun_dies_with_its_client() {
    fn with<S: Read + Write>(server: &Server, mut dead: Client<S>) {
        let mut other = server.client(false);
        assert_eq!(other.write(0, 4096, &[1]), 0);
        hold_a_trim_up(server, &mut dead);
        drop(dead);
        assert_eq!(other.write(0, 4096, &[2]), 0);
        server.volume.release();
        // A newcomer waits for the dead client's end.
        assert_eq!(server.client(false).call(READ, 4096, 1).data, [2]);
    }
    let servers = [Server::start(MIB), Server::start(MIB)];
    with(&servers[0], servers[0].client(false));
    with(&servers[1], over_tcp(&servers[1]));
}

#[test]
fn a_client_that_has_only_ended_its_requests_is_served() {
    let server = Server::start(MIB);
    let socket = server.tcp_socket();
    let mut client = Client::greet(socket.try_clone().unwrap(), 3);
    client.go(false);
    assert_eq!(client.write(0, 4096, &[1]), 0);
    hold_a_trim_up(&server, &mut client);
    socket.shutdown(Shutdown::Write).unwrap();
    server.volume.release();
    client.stream.read_to_end(&mut Vec::new()).unwrap();
    assert_eq!(server.state().bytes[4096], 0);
}

#[test]
fn a_client_that_dies_while_it_waits_for_another_holds_no_newcomer_up() {
    let server = Server::start(MIB);
    let [mut stuck, mut dead, mut leaving] = [(); 3].map(|()| server.client(false));
    server.state().stuck = 0..1;
    stuck.send_write(0, 0, &[1; 1024]);
    server.volume.await_waiting(1);
    dead.send_write(0, 512, &[2]);
    drop(dead);
    leaving.send_write(0, 513, &[3]);
    leaving.stream.shutdown(Shutdown::Write).unwrap();
    assert_eq!(server.client(false).write(0, 8192, &[4]), 0);
    std::thread::sleep(OVERTAKING_TIME);
    server.volume.release();
    assert_eq!(leaving.reply(0).error, 0, "one that has only ended its requests is served");
}

#[test]
fn a_host_that_has_vanished_holds_a_newcomer_up_only_for_seconds() {
    let server = Server::start(MIB);
    let socket = server.tcp_socket();
    let mut vanished = Client::greet(socket.try_clone().unwrap(), 3);
    vanished.go(false);
    queue_writes(&server, &mut vanished);
    let drop_every_packet = socket2::SockFilter::new(6, 0, 0, 0);
    socket2::SockRef::from(&socket).attach_filter(&[drop_every_packet]).unwrap();
    vanished.send(&request(READ, 8192, MIB / 2).repeat(100));
    server.volume.release();
    assert_eq!(server.client(false).write(0, 8192, &[1]), 0);
}

#[test]
fn a_client_that_is_alive_holds_no_newcomer_up() {
    let server = Server::start(MIB);
    let _idle = over_tcp(&server);
    let mut deaf = over_tcp(&server);
    deaf.send(&request(READ, 8192, MIB / 2).repeat(1000));
    let mut stuck = server.client(false);
    queue_writes(&server, &mut stuck);
    assert_eq!(over_tcp(&server).write(0, 8192, &[1]), 0);
    server.volume.release();
}
