use std::io::{Read, Seek, SeekFrom, Write};

use super::client::*;
use super::fixture::{MIB, Server, stamped};

#[test]
fn an_independent_client_attaches_by_export_name() {
    let server = Server::start(MIB);
    let mut socket = server.socket();
    let export = nbd::client::handshake(&mut socket, b"").unwrap();
    assert_eq!(export.size, u64::from(MIB));
    let mut drive = nbd::client::NbdClient::new(socket, &export);
    let (data, mut back) = (stamped(0, 9000, 1), vec![0; 9000]);
    drive.write_all(&data).unwrap();
    drive.flush().unwrap();
    drive.seek(SeekFrom::Start(0)).unwrap();
    drive.read_exact(&mut back).unwrap();
    assert!(back == data);
}

#[test]
fn export_name_pads_only_for_clients_that_expect_it() {
    let server = Server::start(MIB);
    for (flags, padding) in [(0, 124), (1, 124), (3, 0)] {
        let mut client = Client::greet(server.socket(), flags);
        client.send(&option(EXPORT_NAME, b""));
        assert_eq!((client.number(8), client.number(2)), (MIB.into(), 0b1101_0110_1101));
        assert_eq!(client.bytes(padding), vec![0; padding as usize]);
        client.assert_works();
    }
}

#[test]
fn refused_options_are_read_to_their_end_and_haggling_goes_on() {
    let server = Server::start(MIB);
    let mut client = server.greeted();
    for (code, data, refusal) in [
        (11, vec![], UNSUPPORTED),
        (999, vec![7; 100], UNSUPPORTED),
        (999, vec![7; 100_000], UNSUPPORTED),
        (GO, vec![7; 100_000], TOO_BIG),
        (GO, export("absent"), UNKNOWN),
        (INFO, vec![0, 0, 0, 1, 0xff, 0, 0], UNKNOWN),
        (GO, vec![], INVALID),
        (GO, vec![0xff; 6], INVALID),
        (GO, vec![0, 0, 0, 0, 0, 2, 0, 3], INVALID),
        (GO, vec![0; 7], INVALID),
        (LIST, vec![0], INVALID),
        (STRUCTURED_REPLY, vec![0], INVALID),
        (SET_CONTEXTS, queries("", &["base:allocation"]), INVALID),
        (LIST_CONTEXTS, vec![0, 0, 0, 0, 0xff, 0xff, 0xff, 0xff], INVALID),
        (LIST_CONTEXTS, queries("absent", &[]), UNKNOWN),
        (STARTTLS, vec![], POLICY),
    ] {
        assert_eq!(client.haggle(code, &data), (refusal, vec![]), "option {code}");
    }
    client.go(false);
    client.assert_works();
}

#[test]
fn what_cannot_be_answered_closes_the_connection() {
    let server = Server::start(MIB);
    assert!(Client::greet(server.socket(), 7).is_closed());
    let endless = [&b"IHAVEOPT"[..], &[0xff; 8]].concat();
    for bytes in [vec![0; 16], option(EXPORT_NAME, b"absent"), endless] {
        let mut client = server.greeted();
        client.send(&bytes);
        assert!(client.is_closed());
    }
}

#[test]
fn list_info_and_abort() {
    let server = Server::start(MIB);
    let mut client = server.greeted();
    assert_eq!(client.haggle(LIST, &[]), (ACK, vec![string(""), string("other")]));
    let (last, details) = client.haggle(INFO, &[string("other"), vec![0, 2, 0, 1, 9, 9]].concat());
    assert_eq!((last, &details[0][..10]), (ACK, &[0, 0, 0, 0, 0, 0, 0, 0x10, 0, 0][..]));
    assert_eq!(details[1], [0, 3, 0, 0, 0, 1, 0, 0, 0x10, 0, 2, 0, 0, 0]);
    assert_eq!(details[2], b"\0\x01other");
    assert_eq!(client.haggle(ABORT, b"ignored").0, ACK);
    assert!(client.is_closed());
}

#[test]
fn contexts_are_listed_by_name_or_namespace() {
    let server = Server::start(MIB);
    let mut client = server.greeted();
    for (asked, listed) in
        [(&["base:"][..], 1), (&["base:", "base:allocation"], 1), (&["other:"], 0)]
    {
        let contexts = vec![b"\0\0\0\0base:allocation".to_vec(); listed];
        assert_eq!(client.haggle(LIST_CONTEXTS, &queries("", asked)), (ACK, contexts));
    }
}

#[test]
fn dirty_bitmaps_are_listed_by_prefix_and_answered_beside_allocation() {
    const BITMAP: &str = "qemu:dirty-bitmap:old";
    let server = Server::start(MIB);
    server.client(false).write(0, 5000, &[1]);
    let mut client = server.greeted();
    client.structured = client.haggle(STRUCTURED_REPLY, &[]).0 == ACK;
    for (asked, listed) in [("qemu:", 1), ("qemu:dirty-bitmap:", 1), (BITMAP, 1), ("qemu:d", 0)] {
        assert_eq!(client.haggle(LIST_CONTEXTS, &queries("other", &[asked])).1.len(), listed);
    }
    assert_eq!(client.haggle(LIST_CONTEXTS, &queries("other", &[])).1.len(), 2);
    let both = queries("other", &[BITMAP, "base:allocation", "qemu:dirty-bitmap:none"]);
    assert_eq!(
        client.haggle(SET_CONTEXTS, &both).1[1],
        [b"\0\0\0\x02", BITMAP.as_bytes()].concat()
    );
    assert_eq!(client.haggle(GO, &export("other")).0, ACK);
    client.send(&request(STATUS, 100, 10_000));
    let mut chunk = || {
        let flags = client.bytes(16)[5];
        let words = client.number(4) / 4;
        (flags, (0..words).map(|_| client.number(4)).collect::<Vec<_>>())
    };
    assert!(matches!(chunk(), (0, words) if words[0] == 1));
    assert_eq!(chunk(), (1, vec![2, 3996, 0, 4096, 1, 1908, 0]));
}

#[test]
fn only_the_last_selection_for_the_same_export_counts() {
    let server = Server::start(MIB);
    let allocation = |name| queries(name, &["base:allocation"]);
    for (last, error) in [
        (allocation(""), 0),
        (allocation("other"), EINVAL),
        (queries("", &["base:"]), EINVAL),
        (queries("", &[]), EINVAL),
        (vec![1], EINVAL),
    ] {
        let mut client = server.greeted();
        client.structured = client.haggle(STRUCTURED_REPLY, &[]).0 == ACK;
        client.haggle(SET_CONTEXTS, &allocation(""));
        client.haggle(SET_CONTEXTS, &last);
        assert_eq!(client.go(false) & 1 << 7, 1 << 7, "DF is offered");
        assert_eq!(client.call(STATUS, 0, 1).error, error);
    }
}
