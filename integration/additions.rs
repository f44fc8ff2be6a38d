//! Adding libraries, through the commands.

use std::collections::BTreeSet;
use std::fs;

use crate::harness::{KIB, MIB, Process, Yard, ready};

const SHAPE: &str = "--set array.data_libraries=2";
const OUTSIDE: &str = "--set array.paths=a/disk0,a/disk1,a/disk2";

impl Yard {
    fn grow(&self, line: &str) -> Process {
        self.railyard(&format!("grow array {line}"))
    }

    fn shape(&self) -> [u64; 2] {
        let status = self.status();
        ["data_libraries", "parity_libraries"].map(|key| status[key].as_u64().unwrap())
    }
}

#[test]
fn libraries_are_added_with_or_without_a_server_and_alone_say_the_shape() {
    for (layout, is_served) in [("direct", true), ("shingled", false)] {
        let options = format!("{SHAPE} {OUTSIDE} --set array.layout={layout}");
        let yard = Yard::new(&options);
        let server = yard.serve("");
        let mut early = yard.connect();
        early.put(0, 12 * MIB, 1);
        let mut server = Some(server);
        server.take_if(|_| !is_served).into_iter().for_each(Process::stop);

        assert!(yard.grow("--add-library --dry-run").exits(0).contains("3 data + 1 parity"));
        assert!(!yard.path("a/disk3").exists());
        assert!(yard.grow("--add-library").exits(0).contains("a/disk3"));
        assert_eq!(yard.status()["state"], "healthy");
        yard.grow("--add-parity b").exits(0);
        yard.grow("--add-library").fails(1, "name a path");
        yard.grow("--add-library c").exits(0);
        assert_eq!(yard.shape(), [4, 2]);
        if let Some(server) = server {
            early.assert_holds(0, 12 * MIB, 1);
            server.stop();
        }

        // The command line that made the array still starts it.
        let server = yard.serve(&options);
        let mut drive = yard.connect();
        assert!(drive.size > early.size * 19 / 10);
        let end = drive.size / MIB * MIB - 4 * MIB;
        drive.put(end, 4 * MIB, 2);
        assert_eq!(yard.status()["state"], "healthy");
        server.stop();

        fs::remove_dir_all(yard.path("array")).unwrap();
        yard.railyard("recover array c a/disk1 b a/disk3").exits(0);
        let _server = yard.serve("");
        yard.connect().assert_holds(0, 12 * MIB, 1);
        yard.connect().assert_holds(end, 4 * MIB, 2);
    }
}

#[test]
fn a_path_that_will_not_do_is_refused_before_anything_changes() {
    let yard = Yard::new(&format!("{SHAPE} --set array.spares=spare --set staging.size=1MiB"));
    yard.railyard("init other").exits(0);
    fs::create_dir(yard.path("full")).unwrap();
    fs::write(yard.path("full/label"), "mine").unwrap();
    let settings = fs::read(yard.path("array/railyard.toml")).unwrap();
    for (path, reason) in [
        ("full", "not empty"),
        ("full/label", "Not a directory"),
        ("other/library-0", "not empty"),
        ("other/library-0/inside", "belongs to an array"),
        ("array/library-1", "in use"),
        ("array/controller/inside", "in use"),
        ("array/staging", "in use"),
        ("array", "in use"),
        ("spare", "in use"),
        ("not/mounted", "nor its parent"),
    ] {
        for flags in ["--add-library", "--dry-run --add-parity"] {
            yard.grow(&format!("{flags} {path}")).fails(1, reason);
        }
    }
    yard.grow("--add-library --slots 9").fails(2, "cannot be used with");
    yard.fault("kill library 1");
    yard.grow("--add-parity").fails(1, "healthy");
    assert_eq!(fs::read(yard.path("array/railyard.toml")).unwrap(), settings);
    assert!(yard.shape() == [2, 1] && !yard.path("array/library-3").exists());
}

#[test]
fn a_marker_that_outlives_an_addition_never_has_a_disc_deleted() {
    let yard = Yard::new(&format!("{SHAPE} {OUTSIDE}"));
    yard.grow("--add-library new").exits(0);
    let server = yard.serve("");
    yard.connect().put(0, MIB, 1);
    server.stop();
    let names = || {
        BTreeSet::from_iter(
            fs::read_dir(yard.path("new")).unwrap().map(|it| it.unwrap().file_name()),
        )
    };
    let label = fs::read(yard.path("new/label")).unwrap();
    let id = u128::from_le_bytes(label[24..40].try_into().unwrap());
    fs::write(yard.path(&format!("new/unfinished-addition-{id:032x}")), "").unwrap();
    let before = names();

    fs::remove_dir_all(yard.path("array")).unwrap();
    yard.railyard("recover array a/disk0 a/disk1 a/disk2").exits(0);
    yard.railyard("replace array 3 --path new").fails(1, "not empty");
    yard.railyard("replace array 3").exits(0);
    yard.grow("--add-parity new").fails(1, "not empty");
    assert_eq!(names(), before);

    // With no disc beside it, it is what a failed attempt has left.
    let others =
        before.iter().filter(|it| *it != "label" && !it.to_str().unwrap().starts_with("unf"));
    others.for_each(|name| fs::remove_file(yard.path("new").join(name)).unwrap());
    yard.grow("--add-parity new").exits(0);
}

#[test]
fn status_says_when_the_settings_are_from_before_an_addition() {
    let yard = Yard::new(&format!("{SHAPE} {OUTSIDE}"));
    let settings = fs::read(yard.path("array/railyard.toml")).unwrap();
    yard.grow("--add-library").exits(0);
    fs::write(yard.path("array/railyard.toml"), settings).unwrap();
    assert!(yard.railyard("status array").exits(0).contains("from before library 3 was added"));
}

#[test]
fn libraries_are_added_within_the_limit_on_open_files() {
    let yard = Yard::new(&format!("{SHAPE} --set library.slots=30"));
    let server = ready(yard.serve_with_files(100));
    let mut drive = yard.connect();
    let set_bytes = drive.size / 30;
    let sets = (0..30).map(|set| set * set_bytes);
    sets.clone().for_each(|offset| drive.put(offset, 4 * KIB, 1));
    for _ in 0..6 {
        yard.grow("--add-library").exits(0);
        sets.clone().rev().chain(sets.clone()).for_each(|at| drive.assert_holds(at, 4 * KIB, 1));
    }
    server.stop();

    let _server = ready(yard.serve_with_files(56));
    yard.grow("--add-library").fails(1, "10 libraries need 60 open files");
    assert_eq!(yard.shape(), [8, 1]);
}

#[test]
fn additions_that_are_asked_for_together_take_turns() {
    let yard = Yard::new(SHAPE);
    let _server = yard.serve("");
    yard.connect().put(0, MIB, 1);
    let commands = ["--add-library", "--slots 5"].repeat(4).into_iter().map(|it| yard.grow(it));
    Vec::from_iter(commands).into_iter().for_each(|command| _ = command.exits(0));
    assert_eq!(yard.shape(), [6, 1]);
    yard.connect().assert_holds(0, MIB, 1);
}
