//! The metrics, the status page's server and the log.

use std::io::{Read, Write};
use std::net::TcpStream;
use std::time::Duration;

use serde_json::Value;

use crate::faults::filled;
use crate::harness::{KIB, MIB, Process, Yard, wait_until};

/// The `--http` address of a server.
struct Site(String);

impl Site {
    fn start(yard: &Yard) -> (Process, Self) {
        let server = yard.serve("--http 127.0.0.1:0");
        let address = server.output().split("http://").nth(1).unwrap().to_owned();
        (server, Self(address.split('/').next().unwrap().to_owned()))
    }

    fn connect(&self) -> TcpStream {
        let stream = TcpStream::connect(&self.0).unwrap();
        stream.set_read_timeout(Some(Duration::from_secs(120))).unwrap();
        stream
    }

    /// The whole answer, with its head.
    fn ask(&self, request: &str) -> String {
        let (mut stream, mut answer) = (self.connect(), String::new());
        stream
            .write_all(format!("{request} HTTP/1.1\r\nHost: railyard\r\n\r\n").as_bytes())
            .unwrap();
        stream.read_to_string(&mut answer).unwrap();
        answer
    }

    fn metric(&self, series: &str) -> Option<f64> {
        let (text, start) = (self.ask("GET /metrics"), format!("railyard_{series} "));
        text.lines().find_map(|line| line.strip_prefix(&start)?.parse().ok())
    }

    #[track_caller]
    fn await_metric(&self, series: &str, value: u64) {
        wait_until(&format!("{series} is {value}"), || self.metric(series) == Some(value as f64));
    }
}

#[test]
fn metrics_show_what_each_volume_uses() {
    let yard = Yard::new("--set array.layout=shingled");
    let (_server, site) = Site::start(&yard);
    yard.volume("create db --size 8MiB --quota 1MiB");
    let mut db = yard.connect_to("db");
    db.put(0, 64 * KIB, 1);
    site.await_metric(r#"volume_used_bytes{volume="db"}"#, 64 * KIB);
    site.await_metric(r#"volume_quota_bytes{volume="db"}"#, 1024 * KIB);
    site.await_metric(r#"volume_clients{volume="db"}"#, 1);
}

#[test]
fn metrics_follow_requests_and_faults() {
    let yard = Yard::new("");
    let (server, site) = Site::start(&yard);
    let mut drive = yard.connect();
    for index in 0..3 {
        drive.write(index * 64 * KIB, &[7; 4096]).unwrap();
    }
    drive.flush().unwrap();
    site.await_metric(r#"requests_total{command="write"}"#, 3);
    site.await_metric(r#"request_bytes_total{command="write"}"#, 12 * KIB);
    site.await_metric(r#"request_duration_seconds_bucket{command="write",le="+Inf"}"#, 3);
    site.await_metric("host_written_bytes_total", 12 * KIB);
    site.await_metric("mounts_total", yard.counter("mounts"));
    site.await_metric("connections", 1);
    site.await_metric(r#"array_state{state="healthy"}"#, 1);

    yard.fault("kill drive 1.0");
    yard.fault("kill picker 2");
    site.await_metric(r#"drive_failed{library="1",drive="0"}"#, 1);
    site.await_metric(r#"drive_failed{library="1",drive="1"}"#, 0);
    site.await_metric(r#"picker_failed{library="2"}"#, 1);
    site.await_metric(r#"library_state{library="2",state="failed"}"#, 1);
    site.await_metric(r#"array_state{state="degraded"}"#, 1);
    site.await_metric(r#"array_state{state="healthy"}"#, 0);

    yard.fault("kill library 0");
    drive.read(0, 4 * KIB).unwrap_err();
    site.await_metric(r#"request_errors_total{command="read"}"#, 1);
    yard.fault("clear");
    site.await_metric(r#"array_state{state="healthy"}"#, 1);
    assert_eq!(site.metric(r#"rebuild_progress_ratio{library="2"}"#), None);
    server.stop();
}

#[test]
fn a_layouts_figures_are_metrics() {
    let yard = Yard::new("--set array.layout=shingled --set disc.size=64MiB");
    let (_server, site) = Site::start(&yard);
    let figures = &yard.status()["shingled"];
    site.await_metric("shingled_log_bytes", figures["log_bytes"].as_u64().unwrap());
    site.await_metric("shingled_bands", figures["bands"].as_u64().unwrap());
}

#[test]
fn the_site_only_reads_and_stalled_clients_give_way() {
    let yard = Yard::new("");
    let (server, site) = Site::start(&yard);
    let mut stalled: Vec<_> = (0..40).map(|_| site.connect()).collect();
    let page = site.ask("GET /");
    assert!(page.contains("content-security-policy: default-src 'none'"), "{page}");
    assert_eq!(stalled[0].read(&mut [0]).unwrap(), 0);
    assert!(site.ask("POST /picture.json").starts_with("HTTP/1.1 405"));
    assert!(site.ask("GET /railyard.toml").starts_with("HTTP/1.1 404"));
    server.stop();
}

#[test]
fn a_bad_or_busy_http_address_is_refused_before_the_array_is_made() {
    let (yard, taken) = (Yard::empty(), std::net::TcpListener::bind("127.0.0.1:0").unwrap());
    yard.railyard("serve array --unix nbd.sock --http 8080").fails(2, "Give HOST:PORT");
    yard.railyard(&format!("serve array --unix nbd.sock --http {}", taken.local_addr().unwrap()))
        .fails(1, "cannot listen");
    assert!(!yard.path("array").exists());
}

#[test]
fn a_fault_is_logged_once_with_its_sense_data_and_is_a_recent_event() {
    let yard = Yard::new("");
    let (server, site) = Site::start(&yard);
    let mut drive = yard.connect();
    drive.put(0, MIB, 1);
    yard.fault("kill drive 2.0");
    yard.fault("kill picker 3");
    (0..20).for_each(|_| drive.assert_holds(0, MIB, 1));
    yard.await_state("degraded");

    let (log, answer) = (server.output(), site.ask("GET /picture.json"));
    let picture: Value = serde_json::from_str(answer.split_once("\r\n\r\n").unwrap().1).unwrap();
    for (event, sense) in
        [("drive 2.0 has failed", true), ("failover", false), ("library 3 is out", true)]
    {
        let lines: Vec<_> = log.lines().filter(|line| line.contains(event)).collect();
        assert_eq!(lines.len(), 1, "{event}");
        assert_eq!(lines[0].contains("sense"), sense, "{event}");
        assert!(picture["events"].to_string().contains(event), "{picture}");
    }
}

#[test]
fn a_repeating_fault_neither_floods_the_log_nor_hides_another() {
    const REPAIRS: u64 = 100;
    let (yard, server, mut drive) = filled("");
    for block in 0..REPAIRS {
        yard.fault(&format!("corrupt --offset {}", block * 4 * KIB));
        drive.assert_holds(block * 4 * KIB, 4 * KIB, 1);
    }
    wait_until("all are repaired", || yard.counter("blocks_repaired") == REPAIRS);
    yard.fault("kill drive 2.0");
    wait_until("the drive is logged", || server.output().contains("drive 2.0 has failed"));
    let log = server.output();
    assert!(log.contains("more lines of this kind will be left out"));
    assert!((log.matches("damaged blocks").count() as u64) < REPAIRS);
}
