//! `status` and `locate --live`.

use std::fs::{self, File};
use std::io::{Read, Write};

use serde_json::Value;

use crate::support::{Backend, Signal, backends, client, entries, ringway};
use crate::watched::{Watched, assert_has, run};
use crate::{HOSTILE, QUICK_PROBES};

#[test]
fn status_prints_a_table_even_while_the_file_is_invalid() {
    let mut all = [Backend::new(HOSTILE), Backend::new("b")];
    let proxy = Watched::start(&entries(&all), QUICK_PROBES);
    all[0].kill();
    proxy.wait_for("backend is down");
    let _held = proxy.open(0).unwrap();
    proxy.spoil("[");

    let ran = proxy.run("status");
    assert_eq!((ran.code, &*ran.err), (0, ""));
    assert_has(&ran.out, &["REJECTED", "1 of 2 up", &format!("{HOSTILE} is down: "), "127.1.0.1"]);
    let row = ran.out.lines().find(|line| line.starts_with("  b ")).unwrap();
    let cells: Vec<_> = row.split_whitespace().collect();
    assert_eq!(cells[1..6], [&all[1].address.to_string(), "up", "100.0%", "100.0%", "1"]);

    let direct = run(ringway().args(["status", "--json", "--admin", &proxy.admin.to_string()]));
    let status: Value = serde_json::from_str(&direct.out).unwrap();
    assert_eq!(status["services"][0]["backends"][0]["name"], HOSTILE);
    assert_eq!(proxy.run("status --service other").code, 2);
}

#[test]
fn status_says_why_it_has_no_answer() {
    let all = backends("a");
    let mut proxy = Watched::start(&entries(&all), "");
    proxy.signal(Signal::TERM);
    proxy.exit_status();
    let fails = |parts: &[&str]| {
        let ran = proxy.run("status");
        assert_eq!((ran.code, &*ran.out), (1, ""));
        assert_has(&ran.err, parts);
    };
    fails(&[&proxy.admin.to_string(), "is the proxy running?"]);

    let stranger = Backend::with("stranger", |mut stream| {
        let _ = stream.read(&mut [0; 1024]);
        let _ = stream.write_all(b"HTTP/1.0 200 OK\r\n\r\n<html>");
    });
    let service = "[[service]]\nlisten = LISTEN\nbackends = [\"127.0.0.1:1\"]\n";
    proxy.write(&format!("{service}[server]\nadmin = \"{}\"", stranger.address));
    fails(&["does not answer as Ringway"]);
    proxy.write(service);
    fails(&["has no `admin` address"]);
    proxy.write("[[service]");
    fails(&["ringway.toml:1"]);
}

#[test]
fn live_answers_are_where_clients_go() {
    let mut all = backends("a b c");
    let proxy = Watched::start(&entries(&all), QUICK_PROBES);
    all[0].kill();
    proxy.wait_for("backend is down");
    let list = proxy.file.with_file_name("clients");
    let lines: Vec<_> = (0..40).map(|nth| client(nth).to_string()).collect();
    fs::write(&list, lines.join("\n")).unwrap();
    let locate = |arguments| run(proxy.command(arguments).stdin(File::open(&list).unwrap())).out;

    let reached = lines.iter().zip(proxy.visit(0..40));
    let expected: String = reached.map(|(client, name)| format!("{client}\t{name}\n")).collect();
    assert_eq!(locate("locate --live"), expected);
    assert_ne!(locate("locate"), expected);
    assert_eq!(proxy.run("locate --live --text key").code, 2);
    assert_eq!(proxy.run("locate --live --service other ::1").code, 2);
}

#[test]
fn a_refused_client_fails_the_command_after_the_rest_are_answered() {
    let all = backends("a");
    let proxy = Watched::start(&entries(&all), "[service.limits]\ndeny = [\"192.0.2.0/24\"]");
    let ran = proxy.run("locate --live 192.0.2.1 2001:db8::1");
    assert_eq!((ran.code, &*ran.out), (1, "2001:db8::1\ta\n"));
    assert_has(&ran.err, &["192.0.2.1 would be refused: denied"]);
}
