use super::client::*;
use super::fixture::{Call, MIB, Server, stamped};
use crate::base::Error;

#[test]
fn random_requests_match_a_model() {
    const SIZE: u32 = 6 * MIB;
    for seed in 0..6 {
        let mut random = fastrand::Rng::with_seed(seed);
        let server = Server::start(SIZE);
        server.state().cold = (2 * MIB).into()..(4 * MIB).into();
        let structured = seed % 3 != 0;
        let read = if seed % 3 == 2 { READ | DF } else { READ };
        let mut client = server.client(structured);
        let mut model = vec![0; SIZE as usize];
        for step in 1..=250 {
            let longest = 1 << random.u32(0..=22);
            let length = random.u32(1..=longest);
            let offset = random.u32(0..=SIZE - length) & if random.bool() { !0 } else { !4095 };
            let expected = &mut model[offset as usize..][..length as usize];
            let offset = offset.into();
            match random.u8(0..6) {
                0 | 1 => {
                    expected.copy_from_slice(&stamped(offset, length, step));
                    assert_eq!(client.write(0, offset, expected), 0, "seed {seed}");
                }
                2 => {
                    expected.fill(0);
                    assert_eq!(client.call(ZERO, offset, length).error, 0, "seed {seed}");
                }
                _ => {
                    let reply = client.call(read, offset, length);
                    assert!(reply.data == expected, "seed {seed}, step {step}");
                    assert!(read == READ || reply.chunks == 1, "seed {seed}, step {step}");
                }
            }
        }
    }
}

#[test]
fn the_largest_requests_are_cut_at_block_boundaries_and_flushed_once() {
    let server = Server::start(33 * MIB);
    let data = stamped(77, 32 * MIB, 1);
    for (structured, cold) in [(false, 0..0), (true, 0..u64::MAX)] {
        server.state().cold = cold;
        let mut client = server.client(structured);
        assert_eq!(client.write(FUA, 77, &data), 0);
        let mut calls = std::mem::take(&mut server.state().calls);
        assert_eq!(calls.pop(), Some(Call::Flush));
        for call in calls {
            assert!(
                matches!(call, Call::Write(piece) if piece.start == 77 || piece.start % 4096 == 0)
            );
        }
        assert!(client.call(READ, 77, 32 * MIB).data == data);
    }
}

#[test]
fn blocks_of_zeros_are_sent_as_holes() {
    let server = Server::start(MIB);
    let mut client = server.client(true);
    client.write(0, 3 * 4096 + 9, b"x");
    let reply = client.call(READ, 100, 6 * 4096);
    assert_eq!(reply.holes, [4096..3 * 4096, 4 * 4096..6 * 4096]);
    assert_eq!(reply.data.iter().position(|byte| *byte != 0), Some(3 * 4096 + 9 - 100));
}

#[test]
fn bad_requests_get_the_specified_error_and_the_connection_lives() {
    let server = Server::start(40 * MIB);
    let end = u64::from(40 * MIB);
    for structured in [false, true] {
        let mut client = server.client(structured);
        for (command, offset, length, error) in [
            (READ, end - 1, 2, EINVAL),
            (READ, u64::MAX, 2, EINVAL),
            (READ, 0, 32 * MIB + 1, EINVAL),
            (READ, 0, 0, EINVAL),
            (READ | NO_HOLE, 0, 1, EINVAL),
            (READ | DF, 0, 1, if structured { 0 } else { EINVAL }),
            (READ | FUA, 0, 1, 0),
            (STATUS, 0, 1, if structured { 0 } else { EINVAL }),
            (STATUS, end, 1, EINVAL),
            (TRIM, end, 1, EINVAL),
            (TRIM | NO_HOLE, 0, 1, EINVAL),
            (CACHE, end, 1, EINVAL),
            (ZERO, end, 1, ENOSPC),
            (ZERO | NO_HOLE | FAST, 0, 1, ENOTSUP),
            (FLUSH | 1 << 31, 0, 0, EINVAL),
            (8, 0, 1, EINVAL),
            (0xffff, 0, 1, EINVAL),
        ] {
            assert_eq!(
                client.call(command, offset, length).error,
                error,
                "{command:#x} at {offset}"
            );
        }
        assert_eq!(client.write(0, end - 1, &[1; 100_000]), ENOSPC);
        assert_eq!(client.write(DF, 0, &request(TRIM, 0, 1)), EINVAL);
        assert_eq!(server.state().calls, []);
        client.assert_works();
        server.state().calls.clear();
    }
}

#[test]
fn a_request_that_cannot_be_framed_closes_the_connection() {
    let server = Server::start(MIB);
    for bytes in [vec![0; 28], request(WRITE, 0, 32 * MIB + 1)] {
        let mut client = server.client(false);
        client.send(&[request(READ, 0, 1), bytes].concat());
        assert_eq!(client.reply(1).error, 0);
        assert!(client.is_closed());
    }
}

#[test]
fn a_read_only_export_refuses_every_change() {
    let server = Server::start(MIB);
    server.state().read_only = true;
    let mut client = server.greeted();
    assert_eq!(client.go(false) & 2, 2);
    assert_eq!(client.write(0, 0, b"data"), EPERM);
    assert_eq!([TRIM, ZERO].map(|command| client.call(command, 0, 1).error), [EPERM; 2]);
    assert_eq!(client.call(READ, 0, 4).data, [0; 4]);
    assert_eq!(server.state().calls, []);
}

#[test]
fn commands_reach_the_volume_with_the_flushes_that_they_need() {
    let server = Server::start(MIB);
    let mut client = server.client(false);
    for writes_through in [false, true] {
        server.state().writes_through = writes_through;
        for flags in [0, FUA] {
            for (command, call) in [
                (WRITE, Call::Write(5..8)),
                (TRIM, Call::Trim(5..8)),
                (ZERO, Call::Trim(5..8)),
                (ZERO | FAST, Call::Trim(5..8)),
                (ZERO | NO_HOLE, Call::Zero(5..8)),
            ] {
                let error = match command {
                    WRITE => client.write(flags, 5, b"abc"),
                    _ => client.call(command | flags, 5, 3).error,
                };
                let flush = (writes_through || flags == FUA).then_some(Call::Flush);
                let expected: Vec<_> = [call].into_iter().chain(flush).collect();
                assert_eq!((error, std::mem::take(&mut server.state().calls)), (0, expected));
            }
        }
    }
    assert_eq!(client.call(FLUSH, 0, 0).error, 0);
    assert_eq!(server.state().calls, [Call::Flush]);
}

#[test]
fn requests_without_data_may_span_almost_four_gibibytes() {
    let server = Server::start(2 * MIB);
    server.state().size = Some(1 << 40);
    let mut client = server.client(true);
    client.write(0, 4096, b"x");
    let extents = client.call(STATUS, 0, u32::MAX).extents;
    assert_eq!(extents, [(4096, 3), (4096, 0), (u32::MAX - 8192, 3)]);
    assert_eq!(client.call(STATUS | REQ_ONE, 0, u32::MAX).extents, [(4096, 3)]);
    assert_eq!([CACHE, TRIM, ZERO].map(|command| client.call(command, 0, u32::MAX).error), [0; 3]);
}

#[test]
fn too_many_extents_are_cut_short() {
    let server = Server::start(24 * MIB);
    server.state().bytes.iter_mut().step_by(8192).for_each(|byte| *byte = 1);
    let extents = server.client(true).call(STATUS, 0, 24 * MIB).extents;
    assert!((2048..6144).contains(&extents.len()));
    assert_eq!(extents[2046..2048], [(4096, 0), (4096, 3)]);
}

#[test]
fn a_failure_anywhere_in_a_request_is_answered_as_an_error() {
    let server = Server::start(4 * MIB);
    let cause = || std::io::Error::other("a fault");
    let data = stamped(0, 4 * MIB, 1);
    for (at, error, code) in [
        (0, Error::host(cause()), EIO),
        (MIB, Error::host_full(cause()), ENOSPC),
        (2 * MIB, Error::Stopping, ESHUTDOWN),
        (4 * MIB - 1, Error::Offline { online: 1, needed: 5 }, EIO),
    ] {
        server.state().failing = Some((at.into(), error));
        for cold in [0..0, 0..1, 0..u64::MAX] {
            server.state().cold = cold;
            for (structured, read) in [(false, READ), (true, READ), (true, READ | DF)] {
                let mut client = server.client(structured);
                assert_eq!(client.write(FUA, 0, &data), code);
                assert_eq!(client.write(0, at.into(), b"x"), code);
                assert_eq!(client.call(read, 0, 4 * MIB).error, code);
                assert_eq!(client.call(read, at.into(), 1).error, code);
                client.assert_works();
            }
        }
    }
}

#[test]
fn a_simple_reply_that_fails_part_way_closes_the_connection() {
    let server = Server::start(32 * MIB);
    let mut client = server.client(false);
    client.send(&request(READ, 0, 32 * MIB));
    client.bytes(16);
    server.state().failing = Some((u64::from(32 * MIB - 1), Error::Stopping));
    let sent = std::io::copy(&mut client.stream, &mut std::io::sink()).unwrap();
    assert!(sent < u64::from(32 * MIB));
}

#[test]
fn a_single_chunk_that_fails_part_way_is_padded_and_ends_with_an_error() {
    let server = Server::start(32 * MIB);
    let mut client = server.client(true);
    client.send(&request(READ | DF, 0, 32 * MIB));
    assert_eq!(client.bytes(28)[4..8], [0, 0, 0, 1], "a data chunk that is not the last");
    server.state().failing = Some((u64::from(32 * MIB - 1), Error::Stopping));
    client.bytes((32 * MIB).into());
    assert_eq!(client.reply(0).error, ESHUTDOWN);
    server.state().failing = None;
    client.assert_works();
}

#[test]
fn requests_that_wait_are_overtaken_and_finished_before_a_disconnect() {
    let server = Server::start(MIB);
    server.state().stuck = 8192..16384;
    let mut client = server.client(true);
    for offset in 8192..8292 {
        client.send_write(0, offset, &[offset as u8]);
    }
    client.send(&request(READ, 12288, 512));
    server.volume.await_waiting(101);
    client.assert_works();
    client.send(&request(DISC, 0, 0));
    server.volume.release();
    let mut cookies: Vec<_> = (0..101).map(|_| client.reply(0).cookie).collect();
    cookies.sort_unstable();
    assert_eq!(cookies, (8192..8292).chain([12288]).collect::<Vec<_>>());
    assert!(client.is_closed());
    assert_eq!(server.state().bytes[8192..8292], (0..100).collect::<Vec<u8>>());
}

#[test]
fn the_last_chunk_of_a_read_does_not_overtake_the_first() {
    // Behind two requests that wait, the connection's own task starts a long read.
    for waiting in [0, 2] {
        let server = Server::start(2 * MIB);
        server.state().cold = u64::from(MIB - 1)..MIB.into();
        server.state().stuck = MIB.into()..u64::MAX;
        let mut client = server.client(true);
        (0..waiting).for_each(|_| client.send(&request(READ, MIB.into(), 1)));
        server.volume.await_waiting(waiting);
        for _ in 0..200 {
            assert_eq!(client.call(READ, 0, MIB).data.len(), MIB as usize);
        }
        server.volume.release();
    }
}
