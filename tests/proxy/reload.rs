//! What an edit does, and leaves alone.

use std::net::{Ipv4Addr, TcpStream};

use crate::support::{Backend, Port, Proxy, Signal, Stream, backends, connect, entries, eventually};

#[test]
fn adding_a_backend_moves_its_share_and_touches_no_connection() {
    let all = backends("a b c d");
    let proxy = Proxy::start(&Proxy::service(&entries(&all[..3]), ""));
    let held: Vec<_> = (0..100).map(|nth| proxy.open(nth).unwrap()).collect();
    let line = proxy.save(&Proxy::service(&entries(&all), ""));
    let share: f64 = line.split(['(', '%']).nth(1).unwrap().parse().unwrap();
    assert!(line.contains("added d") && (24.0..26.0).contains(&share), "{line}");
    let after = proxy.visit(0..100);
    assert!(held.iter().zip(&after).all(|((before, _), after)| after == before || after == "d"));
    assert!(after.contains(&"d".to_owned()));
    assert!(held.iter().all(|(_, stream)| stream.echoes()));
}

#[test]
fn reordering_or_a_new_address_moves_nobody() {
    let (mut all, mut moved) = (backends("a b c"), Backend::new("b, moved"));
    let proxy = Proxy::start(&Proxy::service(&entries(&all), ""));
    let before = proxy.visit(0..60);
    all.reverse();
    assert!(proxy.save(&Proxy::service(&entries(&all), "")).contains("(0.0% of clients moved)"));
    assert_eq!(proxy.visit(0..60), before);
    moved.name = "b".into();
    assert!(proxy.save(&Proxy::service(&entries([&all[0], &moved, &all[2]]), "")).contains("(0.0% of clients moved)"));
    assert_eq!(proxy.visit(0..60), before.iter().map(|name| name.replace('b', "b, moved")).collect::<Vec<_>>());
}

#[test]
fn connections_to_a_removed_backend_live_on_until_drain_timeout() {
    let all = backends("a b");
    let proxy = Proxy::start(&Proxy::service(&entries(&all[..1]), ""));
    let (_, old) = proxy.open(0).unwrap();
    proxy.save(&Proxy::service(&entries(&all[1..]), ""));
    let (name, new) = proxy.open(0).unwrap();
    assert!(name == "b" && old.echoes());
    proxy.save(&Proxy::service(&entries(&all[1..]), "drain_timeout = \"300ms\""));
    assert_eq!(old.rest(), (vec![], None));
    assert!(new.echoes());
}

#[test]
fn a_backend_that_is_put_back_is_not_drained() {
    let all = backends("a b c");
    let proxy = Proxy::start(&Proxy::service(&entries(&all[..1]), ""));
    let (_, on_a) = proxy.open(0).unwrap();
    proxy.save(&Proxy::service(&entries(&all[1..2]), ""));
    let (_, on_b) = proxy.open(0).unwrap();
    proxy.save(&Proxy::service(&entries([&all[0], &all[2]]), "drain_timeout = 0"));
    assert_eq!(on_b.rest(), (vec![], None));
    assert!(on_a.echoes());
}

fn named(name: &str, listen: &str, backends: &[Backend]) -> String {
    format!("[[service]]\nname = \"{name}\"\nlisten = {listen}\nbackends = {}\n", entries(backends))
}

#[test]
fn services_and_listeners_come_and_go() {
    let (all, second, third) = (backends("a b"), Port::new(), Port::new());
    let proxy = Proxy::start(&named("one", "LISTEN", &all[..1]));
    let line = proxy.save(
        &(named("one", &format!("[LISTEN, \"{third}\"]"), &all[..1])
            + &named("two", &format!("\"{second}\""), &all[1..])),
    );
    assert!(line.contains("added service two") && line.contains("changed listen"), "{line}");
    let (held, extra) = (connect(second.address()), connect(third.address()));
    assert_eq!([held.line().unwrap(), extra.line().unwrap()], ["b", "a"]);
    assert!(proxy.save(&named("one", "LISTEN", &all[..1])).contains("removed service two"));
    eventually("both ports are closed", || {
        [&second, &third].iter().all(|port| TcpStream::connect(port.address()).is_err())
    });
    assert!(held.echoes() && extra.echoes());
}

#[test]
fn a_listener_widens_and_narrows_on_its_own_port() {
    let all = backends("a");
    let proxy = Proxy::start(&named("one", "LISTEN", &all));
    let elsewhere = (Ipv4Addr::new(127, 0, 0, 2), proxy.port.number);
    proxy.save(&named("one", "\"0.0.0.0:PORT\"", &all));
    assert_eq!(connect(elsewhere.into()).line().unwrap(), "a");
    proxy.save(&named("one", "LISTEN", &all));
    assert!(TcpStream::connect(elsewhere).is_err());
    assert_eq!(proxy.visit(0..1), ["a"]);
}

#[test]
fn when_a_new_port_is_taken_nothing_of_the_edit_applies() {
    let (all, free, mut squatter) = (backends("a b"), Port::new(), Backend::new("squatter"));
    let proxy = Proxy::start(&named("one", "LISTEN", &all[..1]));
    proxy.write(&named("one", &format!("[LISTEN, \"{free}\", \"{}\"]", squatter.address), &all[1..]));
    assert!(proxy.wait_for("edit rejected").contains(&squatter.address.to_string()));
    assert_eq!(proxy.visit(0..1), ["a"]);
    assert!(TcpStream::connect(free.address()).is_err());
    squatter.kill();
    proxy.signal(Signal::HUP);
    proxy.wait_for("reloaded");
    assert_eq!(connect(free.address()).line().unwrap(), "b");
}

#[test]
fn a_bad_edit_is_reported_and_the_running_configuration_stays() {
    let all = backends("a b");
    let proxy = Proxy::start(&Proxy::service(&entries(&all[..1]), "[server]\nworkers = 1"));
    let edits = [
        (
            Proxy::service(&entries(&all[1..]), "[server]\nworkers = 2"),
            "`workers` in [server] cannot change while running",
        ),
        (Proxy::service(&format!("[{}]", all[1].entry(", weight = 1000000")), ""), "weight"),
        (Proxy::service("[LISTEN]", ""), "ringway.toml:3"),
        ("[[service]]\nlisten = LISTEN\nbackends = [".into(), "ringway.toml:3"),
        (String::new(), "service"),
    ];
    for (text, cause) in edits {
        proxy.write(&text);
        let line = proxy.wait_for("edit rejected");
        assert!(line.contains(cause), "{line}");
        assert_eq!(proxy.visit(0..1), ["a"]);
    }
    assert_eq!(proxy.count("reloaded"), 0);
}

#[test]
fn the_log_settings_change_while_running() {
    let all = backends("a");
    let proxy = Proxy::start(&Proxy::service(&entries(&all), ""));
    proxy.save(&Proxy::service(&entries(&all), "[log]\nformat = \"json\"\nconnections = true"));
    proxy.visit(0..1);
    let line: serde_json::Value = serde_json::from_str(&proxy.wait_for("connection closed")).unwrap();
    assert_eq!(
        (&line["backend"], &line["bytes_from_backend"], &line["reason"]),
        (&"a".into(), &2.into(), &"done".into())
    );
}
