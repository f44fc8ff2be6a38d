//! `railyard reload`.

use std::fs;
use std::io::{Read, Write};
use std::os::unix::fs::symlink;
use std::os::unix::net::UnixStream;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::LAYOUTS;
use crate::harness::{MIB, Process, RAILYARD, Yard, ready};
use crate::ledger::{Ledger, stamped};

impl Yard {
    /// Serves by way of the link `program`.
    fn serve_linked(&self, options: &str) -> Process {
        symlink(RAILYARD, self.path("program")).unwrap();
        let line = format!("serve array --unix nbd.sock {options}");
        ready(self.spawn(self.path("program").to_str().unwrap(), line.split_whitespace()))
    }

    /// Puts a script in its place. A shell writes it, since a test that forks meanwhile would keep
    /// it open for writing, and so keep it from running.
    fn install(&self, script: &str) {
        let install =
            "rm program && printf '#!/bin/sh\\n%s\\n' \"$0\" >program && chmod +x program";
        self.spawn("sh", ["-c", install, script]).exits(0);
    }

    fn edit_settings(&self, edit: impl FnOnce(String) -> String) {
        let path = self.path("array/railyard.toml");
        fs::write(&path, edit(fs::read_to_string(&path).unwrap())).unwrap();
    }
}

#[test]
fn busy_clients_see_no_error_in_many_reloads() {
    for layout in LAYOUTS {
        let yard = Yard::new(layout);
        let server = yard.serve("--http 127.0.0.1:0");
        let done = AtomicBool::new(false);
        std::thread::scope(|scope| {
            for mut ledger in Ledger::spread_over(&yard.connect()) {
                let (mut drive, done) = (yard.connect(), &done);
                scope.spawn(move || {
                    while !done.load(Ordering::Relaxed) {
                        ledger.step(&mut drive).unwrap();
                        std::thread::sleep(std::time::Duration::from_millis(5));
                    }
                    ledger.check_all(&mut drive);
                });
            }
            let reloads =
                scope.spawn(|| (0..5).for_each(|_| _ = yard.railyard("reload array").exits(0)));
            let outcome = reloads.join();
            done.store(true, Ordering::Relaxed);
            outcome.unwrap();
        });
        assert_eq!(server.output().matches("reloaded").count(), 5);
        server.stop();
        assert!(
            !yard.path("nbd.sock").exists() && !yard.path("array/controller/control.sock").exists()
        );
        yard.railyard("migrate array").exits(0);
        yard.assert_sound();
    }
}

#[test]
fn the_program_at_its_path_takes_over_and_reads_the_settings_again() {
    let yard = Yard::new("--set array.layout=shingled");
    let _server = yard.serve_linked("");
    let mut drive = yard.connect();
    drive.write(0, &stamped(0, MIB, 1)).unwrap();
    yard.railyard("snapshot array create early").exits(0);
    let mut snapshot = yard.connect_to("early");
    drive.write(0, &stamped(0, MIB, 2)).unwrap();
    yard.install(&format!("echo >>runs; exec '{RAILYARD}' \"$@\""));
    yard.edit_settings(|text| text + "\n[staging]\nsize = \"2MiB\"\n");
    for runs in [2, 4] {
        yard.railyard("reload array").exits(0);
        assert_eq!(fs::read(yard.path("runs")).unwrap().len(), runs);
    }
    assert_eq!(yard.status()["staging"]["size"], 2 * MIB);
    drive.assert_holds(0, MIB, 2);
    snapshot.assert_holds(0, MIB, 1);
    assert!(snapshot.write(0, &[1; 512]).is_err());

    yard.railyard("snapshot array delete early --force").exits(0);
    yard.railyard("snapshot array create early").exits(0);
    yard.railyard("reload array").exits(0);
    assert!(snapshot.read(0, 512).is_err(), "it has been given another snapshot");

    drive.put(0, 4096, 3);
    yard.rename("array/staging", "elsewhere");
    yard.railyard("reload array").fails(1, "no longer at its path");
    drive.assert_holds(0, 4096, 3);
}

#[test]
fn the_arguments_do_not_undo_a_replacement() {
    let yard = Yard::new("--set array.paths=l0,l1,l2,l3,l4,l5");
    let _server = yard.serve("--set array.paths=l0,l1,l2,l3,l4,l5");
    yard.railyard("replace array 2 --path new").exits(0);
    assert!(!yard.path("l2/label").exists(), "the old directory would pass for the library");
    for _ in 0..2 {
        yard.railyard("reload array").exits(0);
        assert_eq!(yard.status()["libraries"][2]["path"], yard.path("new").to_str().unwrap());
    }
}

#[test]
fn the_old_program_goes_on_if_the_new_one_cannot_start() {
    let yard = Yard::new("");
    let server = yard.serve_linked("");
    let mut drive = yard.connect();
    let mut version = 0;
    let mut expect_refusal = |why: &str| {
        version += 1;
        drive.write(0, &stamped(0, MIB, version)).unwrap();
        yard.railyard("reload array").fails(1, why);
        drive.assert_holds(0, MIB, version);
    };
    let settings = fs::read_to_string(yard.path("array/railyard.toml")).unwrap();
    yard.edit_settings(|text| text + "\n[controller]\nbufer = 1\n");
    expect_refusal("Did you mean controller.buffer?");

    // These two come to light only once the old program has let go of the array.
    yard.edit_settings(|_| {
        settings.clone() + "\n[staging]\nsize = \"1MiB\"\npaths = [\"/dev/null/a\"]\n"
    });
    expect_refusal("the old one goes on");
    yard.edit_settings(|_| settings.replace("[array]", "[array]\npaths = \"a,b,c,d,e,f\""));
    expect_refusal("only 0 of the 6 libraries");

    yard.edit_settings(|_| settings.clone());
    yard.install("exit 0");
    expect_refusal("does not answer as a Railyard");
    yard.install(&format!("rm program; exec '{RAILYARD}' \"$@\""));
    expect_refusal("cannot run it");
    expect_refusal("No such file");

    symlink(RAILYARD, yard.path("program")).unwrap();
    yard.railyard("reload array").exits(0);
    server.stop();
    yard.railyard("reload array").fails(1, "no server is running");
}

/// A write of one sector, whose answer is 16 bytes.
fn raw_write(offset: u64) -> Vec<u8> {
    let header =
        [&[0x25, 0x60, 0x95, 0x13, 0, 0, 0, 1][..], &[0; 8], &offset.to_be_bytes(), &[0, 0, 2, 0]];
    [header.concat(), stamped(offset, 512, 1)].concat()
}

#[test]
fn half_a_header_is_handed_over_and_half_a_payload_needs_force() {
    let yard = Yard::new("");
    let _server = yard.serve("");
    let connect = || {
        let mut socket = UnixStream::connect(yard.path("nbd.sock")).unwrap();
        nbd::client::handshake(&mut socket, b"").unwrap();
        socket
    };
    let (mut slow, mut stuck) = (connect(), connect());
    let _silent = UnixStream::connect(yard.path("nbd.sock")).unwrap();
    slow.write_all(&raw_write(0)[..10]).unwrap();
    stuck.write_all(&raw_write(512)[..100]).unwrap();
    yard.railyard("reload array").fails(1, "--force drops it");
    yard.railyard("reload array --force").exits(0);
    assert!(!matches!(stuck.read(&mut [0]), Ok(1)));
    slow.write_all(&raw_write(0)[10..]).unwrap();
    let mut answer = [1; 16];
    slow.read_exact(&mut answer).unwrap();
    assert_eq!(answer[4..8], [0; 4]);
    yard.connect().assert_holds(0, 512, 1);
}

#[test]
fn the_command_of_run_outlasts_a_reload() {
    let yard = Yard::new("");
    let command = format!("'{RAILYARD}' reload array && echo \"$uri\" && exit 7");
    let output = yard.spawn(RAILYARD, ["serve", "array", "--run", &command]).exits(7);
    let socket = output.split_once("socket=").unwrap().1.lines().next().unwrap();
    assert!(!std::path::Path::new(socket).parent().unwrap().exists());
}

#[test]
fn a_signal_at_any_step_of_a_reload_stops_the_server_cleanly() {
    // The program is run to check it, and then in place of the server.
    let check = "kill -TERM $PPID; exec sleep 1000".to_owned();
    let start = format!(
        "case \"$*\" in *check-handover*) exec '{RAILYARD}' \"$@\";; esac; kill -TERM $$; exec '{RAILYARD}' \"$@\""
    );
    for script in [check, start] {
        let yard = Yard::new("");
        let server = yard.serve_linked("");
        yard.connect().write(0, &stamped(0, MIB, 1)).unwrap();
        yard.install(&script);
        let (_, said) = yard.railyard("reload array").end();
        assert!(!said.contains("has not answered"), "the signal has waited for the check");
        server.exits(0);
        assert!(!yard.path("nbd.sock").exists());
        let _server = yard.serve("");
        yard.connect().assert_holds(0, MIB, 1);
    }
}

#[test]
fn a_release_that_takes_only_version_1_of_the_handover_gets_no_blocked_signals() {
    let yard = Yard::new("");
    let server = yard.serve_linked("");
    // The shell reads its mask itself, since it blocks every signal while it starts a command.
    yard.install(&format!(
        "case \"$*\" in *handover=2*) exit 1;; esac; \
         while read -r line; do case $line in SigBlk*) echo \"$line\";; esac; done </proc/$$/status >mask; \
         exec '{RAILYARD}' \"$@\""
    ));
    yard.railyard("reload array").exits(0);
    assert_eq!(
        fs::read_to_string(yard.path("mask")).unwrap().trim_end_matches(['0', '\n']),
        "SigBlk:\t"
    );
    server.stop();
}
