//! Refusals are quick, have a reason, and fall on the client that earned them.

use crate::LOG_CONNECTIONS;
use crate::support::{Backend, Proxy, Stream, backends, client, entries, eventually};

fn text(all: &[Backend], limits: &str) -> String {
    Proxy::service(&entries(all), &format!("[service.limits]\n{limits}\n{LOG_CONNECTIONS}[server]\nworkers = 2"))
}

#[track_caller]
fn assert_refused(proxy: &Proxy, nth: usize, reason: &str) {
    assert!(proxy.open(nth).is_none());
    assert!(proxy.wait_for(&format!("reason=\"{reason}\"")).contains(&client(nth).to_string()));
}

#[test]
fn a_noisy_client_uses_up_its_own_limit_and_not_the_services() {
    let all = backends("a");
    let proxy = Proxy::start(&text(&all, "max_connections = 5\nmax_per_client = 3"));
    let mut held: Vec<_> = (0..3).map(|_| proxy.open(0).unwrap()).collect();
    (0..20).for_each(|_| assert_refused(&proxy, 0, "max_per_client"));
    held.extend([proxy.open(1).unwrap(), proxy.open(2).unwrap()]);
    assert_refused(&proxy, 3, "max_connections");
    assert!(held.iter().all(|(_, stream)| stream.echoes()));
    held.remove(0);
    eventually("there is room again", || proxy.open(0).is_some());
}

#[test]
fn a_limit_added_by_an_edit_counts_the_connections_already_open() {
    let all = backends("a");
    let proxy = Proxy::start(&text(&all, ""));
    let held: Vec<_> = (0..3).map(|_| proxy.open(0).unwrap()).collect();
    proxy.save(&text(&all, "max_per_client = 2"));
    assert_refused(&proxy, 0, "max_per_client");
    assert!(held.iter().all(|(_, stream)| stream.echoes()));
}

#[test]
fn the_rate_limit_is_for_each_client() {
    let all = backends("a");
    let proxy = Proxy::start(&text(&all, "rate_per_client = 2"));
    eventually("it is refused", || proxy.open(0).is_none());
    proxy.wait_for("rate_per_client");
    assert!(proxy.open(1).is_some());
    eventually("it is let in again", || proxy.open(0).is_some());
}

#[test]
fn deny_wins_over_allow() {
    let all = backends("a");
    let proxy = Proxy::start(&text(
        &all,
        &format!("allow = [\"::1\", \"127.1.0.0/24\", \"10.0.0.0/8\", \"127.1.0.1\"]\ndeny = [\"{}\"]", client(1)),
    ));
    assert!(proxy.open(0).is_some());
    assert_refused(&proxy, 1, "denied");
    assert_refused(&proxy, 300, "denied");
}
