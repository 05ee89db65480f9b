//! The demo as a user meets it.

use std::io::{BufRead, BufReader};
use std::net::{Ipv4Addr, SocketAddr};
use std::process::Stdio;

use serde_json::Value;

use crate::Demo;
use crate::support::{Process, Signal, Stream, connect, ringway};

const SPARE: &str = "# { name = \"delta\"";

#[test]
fn adding_the_spare_moves_the_clients_that_locate_says_and_modulo_moves_three_times_more() {
    let demo = Demo::start(&["--json"]);
    let started = report(&demo, "started");
    let file = started["file"].as_str().unwrap();
    let (ring, modulo) = (locate(file, ""), locate(file, "modulo"));
    assert_eq!(holdings(&started), count(&ring));
    assert_eq!(holdings(&started)[3], 0);

    edit(file, SPARE, &SPARE[2..]);
    let changed = report(&demo, "changed");
    let after = locate(file, "");
    assert_eq!(holdings(&changed), count(&after));
    assert_eq!(changed["moved"], differing(&ring, &after));
    assert_eq!(changed["moved"], holdings(&changed)[3]);
    assert!((60..90).contains(&holdings(&changed)[3]), "{changed}");
    let by_modulo = differing(&modulo, &locate(file, "modulo"));
    assert_eq!(changed["modulo_would_move"], by_modulo);
    assert!(by_modulo > 200);
}

#[test]
fn moves_are_measured_and_not_worked_out() {
    let demo = Demo::start(&["--json", "--clients", "40"]);
    let started = report(&demo, "started");
    // The ring is untouched by this, so only real connections can tell.
    let deny = "[service.limits]\ndeny = [\"127.1.0.0/29\"]\n[server]";
    edit(started["file"].as_str().unwrap(), "[server]", deny);
    let changed = report(&demo, "changed");
    assert_eq!((&changed["moved"], &changed["unanswered"]), (&7.into(), &7.into()));
}

#[test]
fn a_bad_save_shows_its_diagnostic_and_the_demo_goes_on() {
    let demo = Demo::start(&[]);
    let file = last_word(&demo.line("File"));
    edit(&file, "listen =", "lisen =");
    demo.line("not applied");
    demo.line("ringway.toml:5:1");
    edit(&file, "lisen =", "listen =");
    assert!(demo.line("Really moved").contains(" 0 of 300"));
    edit(&file, SPARE, &SPARE[2..]);
    demo.line("added delta");
    let delta = demo.line("delta");
    assert!(delta.contains(" +") && delta.ends_with('#'), "{delta:?}");
    assert!(demo.line("Modulo would move").is_ascii());
}

#[test]
fn the_addresses_that_it_prints_serve() {
    let demo = Demo::start(&["--clients", "5"]);
    for (label, expected) in [("Proxy", ": visit 1 from 127.0.0.1"), ("Status page", "<title>")] {
        let url = last_word(&demo.line(label));
        let address: SocketAddr = url["http://".len()..url.len() - 1].parse().unwrap();
        let stream = connect(address);
        stream.send(format!("GET / HTTP/1.1\r\nHost: {address}\r\nConnection: close\r\n\r\n"));
        assert_eq!(stream.line().unwrap(), "HTTP/1.1 200 OK");
        assert!(std::iter::from_fn(|| stream.line()).any(|line| line.contains(expected)));
    }
}

#[test]
fn it_ends_cleanly_by_itself_or_on_a_signal() {
    for signal in [None, Some(Signal::INT), Some(Signal::TERM), Some(Signal::HUP)] {
        let duration = if signal.is_some() { "1h" } else { "0.2" };
        let mut demo = Demo::start(&["--duration", duration]);
        demo.line("Edit that file");
        if let Some(signal) = signal {
            demo.process.signal(signal);
        }
        assert!(demo.process.exit_status().success(), "{signal:?}");
        assert_eq!(demo.process.log(), "");
        assert_eq!(demo.scratch.path().read_dir().unwrap().count(), 0);
    }
}

#[test]
fn a_closed_pipe_ends_it_quietly() {
    let mut process = Process::start(ringway().arg("demo").stdout(Stdio::piped()));
    let mut lines = BufReader::new(process.child.stdout.take().unwrap()).lines();
    assert!(lines.any(|line| line.unwrap().contains("Edit that file")));
    drop(lines);
    assert!(process.exit_status().success());
    assert_eq!(process.log(), "");
}

#[test]
fn wrong_arguments_exit_with_2() {
    let wrong = [["--duration", "soon"], ["--clients", "0"], ["--clients", "1001"], ["client", "localhost"]];
    for arguments in wrong {
        let output = ringway().arg("demo").args(arguments).output().unwrap();
        assert_eq!(output.status.code(), Some(2), "{arguments:?}");
    }
}

#[track_caller]
fn report(demo: &Demo, event: &str) -> Value {
    serde_json::from_str(&demo.line(&format!("\"event\":\"{event}\""))).unwrap()
}

fn last_word(line: &str) -> String {
    line.rsplit(' ').next().unwrap().to_owned()
}

fn edit(file: &str, old: &str, new: &str) {
    let text = std::fs::read_to_string(file).unwrap();
    assert!(text.contains(old));
    std::fs::write(file, text.replace(old, new)).unwrap();
}

/// Where the demo's clients belong under the file, with another scheme if one is named.
fn locate(file: &str, scheme: &str) -> Vec<String> {
    let mut text = std::fs::read_to_string(file).unwrap();
    if !scheme.is_empty() {
        text += &format!("[service.ring]\nscheme = \"{scheme}\"\n");
    }
    let copy = tempfile::NamedTempFile::new().unwrap();
    std::fs::write(&copy, text).unwrap();
    let clients = (1..=300).map(|nth| Ipv4Addr::from_bits(0x7f01_0000 + nth).to_string());
    let mut command = ringway();
    command.args(["locate", "-c"]).arg(copy.path()).args(clients);
    let lines = String::from_utf8(command.output().unwrap().stdout).unwrap();
    let owner = |line: &str| line.split_once('\t').unwrap().1.to_owned();
    lines.lines().map(owner).collect()
}

fn holdings(report: &Value) -> Vec<usize> {
    let backends = report["backends"].as_array().unwrap().iter();
    backends.map(|backend| backend["clients"].as_u64().unwrap() as usize).collect()
}

fn count(owners: &[String]) -> [usize; 4] {
    ["alpha", "bravo", "charlie", "delta"].map(|name| owners.iter().filter(|o| *o == name).count())
}

fn differing(old: &[String], new: &[String]) -> usize {
    old.iter().zip(new).filter(|(old, new)| old != new).count()
}
