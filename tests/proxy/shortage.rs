//! Running out of descriptors or ports costs waiting, and nothing else.

use std::thread;

use crate::namespace::{is_in_namespace, set};
use crate::support::{Pattern, Proxy, Signal, Stream, backends, entries, eventually, pair};
use crate::{NO_PROBES, manual};

#[test]
fn with_no_descriptor_for_a_pipe_bulk_is_copied() {
    let (proxy, backend) = manual("");
    let (client, server) = pair(&proxy, &backend);
    proxy.limit_descriptors(3);
    thread::scope(|scope| {
        scope.spawn(|| client.send(Pattern::new(1).take(16 << 20)));
        Pattern::new(1).check(&server.take_bytes(16 << 20));
    });
}

#[test]
fn clients_past_the_limit_wait_their_turn_and_no_backend_is_blamed() {
    let all = backends("a b");
    let proxy = Proxy::start(&Proxy::service(
        &entries(&all),
        "[service.health]\ninterval = \"20ms\"\ntimeout = \"10s\"\nfall = 1\n[service.timeouts]\nconnect = \"20s\"\n[server]\nworkers = 2",
    ));
    proxy.limit_descriptors(64);
    // A reload makes it notice the new limit at once.
    proxy.signal(Signal::HUP);
    proxy.wait_for("reloaded");
    let waiting: Vec<_> = (0..100).map(|_| proxy.connect()).collect();
    proxy.wait_for("not accepting");
    for stream in waiting {
        assert!(stream.line().is_some() && stream.echoes());
    }
    assert_eq!(proxy.count("backend is down"), 0);
    assert!(proxy.count("WARN") < 15, "{}", proxy.log());
}

#[test]
fn service_resumes_after_every_descriptor_was_gone() {
    let all = backends("a");
    let proxy = Proxy::start(&Proxy::service(
        &entries(&all),
        "[service.health]\ninterval = \"20ms\"\ntimeout = \"10s\"\nfall = 1",
    ));
    let (_, open) = proxy.open(0).unwrap();
    let plenty = proxy.limit_descriptors(3);
    let waiting = proxy.connect();
    proxy.logged("not accepting");
    proxy.logged("skipping a health probe");
    assert!(open.echoes());
    proxy.limit_descriptors(plenty);
    assert_eq!(waiting.line().unwrap(), "a");
    assert_eq!(proxy.count("backend is down"), 0);
}

#[test]
fn a_client_accepted_with_the_last_descriptor_waits_for_another() {
    let all = backends("a");
    let rest = format!(
        "{NO_PROBES}fall = 1\n[service.timeouts]\nconnect = \"20s\"\n[service.proxy_protocol]\naccept_from = [\"127.0.0.1\"]"
    );
    let proxy = Proxy::start(&Proxy::service(&entries(&all), &rest));
    let sockets = || proxy.holds("socket");
    let (before, client) = (sockets(), proxy.connect());
    eventually("it is accepted", || sockets() > before);
    let plenty = proxy.limit_descriptors(3);
    client.send("PROXY UNKNOWN\r\n");
    proxy.logged("lack of local descriptors");
    proxy.limit_descriptors(plenty);
    assert_eq!(client.line().unwrap(), "a");
    assert_eq!(proxy.count("backend is down"), 0);
}

#[test]
#[ignore = "needs ip and unshare"]
fn with_no_port_left_a_client_waits_and_no_backend_is_blamed() {
    if is_in_namespace() {
        let (all, no_dns) = (backends("a"), crate::support::Port::new());
        let rest =
            format!("{NO_PROBES}fall = 1\n[service.timeouts]\nconnect = \"20s\"\n[dns]\nservers = [\"{no_dns}\"]");
        // Its other address, ::1, refuses.
        let proxy = Proxy::start(&Proxy::service(&format!("[\"localhost:{}\"]", all[0].address.port()), &rest));
        set("ipv4/ip_local_port_range", "2000 2003");
        // Direct connections use up the ports to the backend, and leave those to the proxy.
        let mut hogs: Vec<_> = (0..4).map(|_| crate::support::connect(all[0].address)).collect();
        let waiting = proxy.connect();
        proxy.wait_for("lack of local descriptors, ports");
        hogs.remove(0).reset();
        assert_eq!(waiting.line().unwrap(), "a");
        assert_eq!(proxy.count("backend is down"), 0);
    }
}

#[test]
#[ignore = "needs ip and unshare"]
fn a_backend_in_a_family_that_the_machine_lacks_is_passed_over() {
    if is_in_namespace() {
        let all = backends("a");
        set("ipv6/conf/lo/disable_ipv6", "1");
        let proxy = Proxy::start(&Proxy::service(&format!("[\"[::1]:9\", {}]", all[0].entry("")), NO_PROBES));
        assert!(proxy.visit(0..20).iter().all(|name| name == "a"));
        proxy.wait_for("backend is down");
    }
}

#[test]
#[ignore = "needs ip and unshare"]
fn the_proxy_does_not_connect_to_itself_on_a_dead_backends_port() {
    if is_in_namespace() {
        set("ipv4/ip_local_port_range", "2000 2001");
        let text = "[[service]]\nlisten = \"127.0.0.1:9\"\nbackends = [\"127.0.0.1:2000\", \"127.0.0.1:2001\"]\n";
        let _proxy = Proxy::start(&format!("{text}{NO_PROBES}"));
        for _ in 0..5 {
            let stream = std::net::TcpStream::connect("127.0.0.1:9");
            assert!(!stream.is_ok_and(|stream| stream.patient().echoes()));
        }
    }
}
