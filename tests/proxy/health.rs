//! Failover, probes, and what is remembered of them.

use std::io::{Read, Write};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use crate::NO_PROBES;
use crate::support::{Backend, Manual, Proxy, Stream, backends, client, connect_from, entries, eventually};

pub const QUICK_PROBES: &str = "[service.health]\ninterval = \"30ms\"\ntimeout = \"10s\"\nfall = 2\nrise = 2\n";

#[test]
fn killing_a_backend_fails_no_connection_and_moves_only_its_clients() {
    let mut all = backends("a b c");
    let proxy = Proxy::start(&Proxy::service(&entries(&all), QUICK_PROBES));
    let (before, without) = (proxy.visit(0..60), proxy.locate(&Proxy::service(&entries(&all[1..]), ""), 0..60));
    all[0].kill();
    assert_eq!(proxy.visit(0..60), without);
    proxy.wait_for("backend is down");
    assert_eq!(proxy.visit(0..60), without);
    all[0].revive();
    proxy.wait_for("backend is up");
    assert_eq!(proxy.visit(0..60), before);
}

#[test]
fn with_eight_of_ten_down_clients_are_still_sticky() {
    let mut all = backends("a b c d e f g h i j");
    let proxy = Proxy::start(&Proxy::service(&entries(&all), NO_PROBES));
    let expected = proxy.locate(&Proxy::service(&entries(&all[8..]), ""), 0..60);
    all[..8].iter_mut().for_each(Backend::kill);
    for _ in 0..3 {
        assert_eq!(proxy.visit(0..60), expected);
    }
}

#[test]
fn a_backend_that_never_answers_is_passed_over_with_the_clients_bytes_intact() {
    let (silent, good) = (Manual::unresponsive(), Backend::new("good"));
    let list = format!("[{{ name = \"silent\", address = \"{}\" }}, {}]", silent.port, good.entry(""));
    let text = Proxy::service(&list, &format!("{NO_PROBES}[service.timeouts]\nconnect = \"300ms\""));
    let proxy = Proxy::start(&text);
    let nth = proxy.locate(&text, 0..50).iter().position(|name| name == "silent").unwrap();
    let stream = connect_from(client(nth), proxy.port.address()).unwrap();
    stream.send("early\n");
    assert_eq!([stream.line().unwrap(), stream.line().unwrap()], ["good", "early"]);
}

#[test]
fn attempts_are_bounded_in_time() {
    let silent = Manual::unresponsive();
    let list: Vec<_> = (0..50).map(|nth| format!("{{ name = \"{nth}\", address = \"{}\" }}", silent.port)).collect();
    let rest = format!("{NO_PROBES}fall = 1\n[service.timeouts]\nconnect = \"100ms\"");
    let proxy = Proxy::start(&Proxy::service(&format!("[{}]", list.join(",")), &rest));
    assert!(proxy.open(0).is_none());
    proxy.save(&Proxy::service(&format!("[{}]", list.join(", ")), &rest));
    assert!((1..=3).contains(&proxy.count("backend is down")), "{}", proxy.log());
}

#[test]
fn without_failover_only_the_dead_backends_clients_are_refused() {
    let mut all = backends("a b");
    let proxy = Proxy::start(&Proxy::service(&entries(&all), &format!("failover = false\n{QUICK_PROBES}")));
    let expected: Vec<_> = proxy.visit(0..30).into_iter().map(|name| Some(name).filter(|name| name == "b")).collect();
    let reached = || (0..30).map(|nth| proxy.open(nth).map(|(name, _)| name)).collect::<Vec<_>>();
    all[0].kill();
    assert_eq!(reached(), expected);
    proxy.wait_for("backend is down");
    assert_eq!(reached(), expected);
}

#[test]
fn with_probes_off_a_backend_is_tried_again_after_a_back_off() {
    let mut all = backends("a b");
    let proxy = Proxy::start(&Proxy::service(&entries(&all), &format!("{NO_PROBES}interval = \"50ms\"")));
    let before = proxy.visit(0..30);
    all[0].kill();
    proxy.visit(0..30);
    proxy.wait_for("backend is down");
    all[0].revive();
    eventually("its clients return", || proxy.visit(0..30) == before);
}

/// A health endpoint whose answer to `request` the test switches.
fn endpoint(request: &'static str, good: &'static str, bad: &'static str) -> (Backend, Arc<AtomicBool>) {
    let healthy = Arc::new(AtomicBool::new(true));
    let flag = Arc::clone(&healthy);
    let backend = Backend::with("endpoint", move |mut stream| {
        let mut asked = [0; 512];
        let length = stream.read(&mut asked).unwrap_or(0);
        let answer = if flag.load(Relaxed) && asked[..length].starts_with(request.as_bytes()) { good } else { bad };
        let _ = answer.as_bytes().chunks(3).try_for_each(|piece| stream.write_all(piece));
    });
    (backend, healthy)
}

#[test]
fn probes_judge_the_reply_and_with_every_backend_down_clients_still_try_their_own() {
    let cases = [
        (
            "send = \"PING\\r\\n\"\nexpect = \"+PONG\"",
            endpoint("PING\r\n", "+PONG\r\n", "-LOADING\x1b[2J"),
            "-LOADING\\\\x1b",
        ),
        (
            "http_path = \"/up\"",
            endpoint("GET /up HTTP/1.1\r\nHost: ", "HTTP/1.1 204 OK\r\n\r\n", "HTTP/1.0 503 No\r\n\r\n"),
            "HTTP status 503",
        ),
    ];
    for (keys, (endpoint, healthy), cause) in cases {
        let all = backends("a b");
        let proxy = Proxy::start(&Proxy::service(
            &entries(&all),
            &format!("{QUICK_PROBES}port = {}\n{keys}", endpoint.address.port()),
        ));
        let before = proxy.visit(0..30);
        healthy.store(false, Relaxed);
        for _ in &all {
            let line = proxy.wait_for("backend is down");
            assert!(line.contains(cause), "{line}");
        }
        assert_eq!(proxy.visit(0..30), before);
        healthy.store(true, Relaxed);
        proxy.wait_for("backend is up");
    }
}

#[test]
fn a_backend_stays_down_through_an_unrelated_edit_and_a_new_service_name() {
    let mut all = backends("a b c");
    let slow_rise = QUICK_PROBES.replace("rise = 2", "rise = 1000").replace("30ms", "100ms");
    let proxy = Proxy::start(&Proxy::service(&entries(&all[..2]), &slow_rise));
    all[0].kill();
    proxy.wait_for("backend is down");
    all[0].revive();
    proxy.save(&Proxy::service(&entries(&all), &format!("name = \"renamed\"\n{slow_rise}")));
    assert!(!proxy.visit(0..60).contains(&"a".to_owned()));
}

#[test]
fn a_new_backend_starts_slowly() {
    let all = backends("a b");
    let text = |count, length| {
        Proxy::service(&entries(&all[..count]), &format!("[service.health]\nslow_start = \"{length}\""))
    };
    let proxy = Proxy::start(&text(1, "1000h"));
    proxy.save(&text(2, "1000h"));
    assert!(proxy.visit(0..40).iter().all(|name| name == "a"));
    proxy.save(&text(2, "1s"));
    let expected = proxy.locate(&text(2, "1s"), 0..40);
    eventually("it has all its clients", || proxy.visit(0..40) == expected);
}
