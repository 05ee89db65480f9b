//! Backends by name, against a real DNS server on loopback.

use std::collections::BTreeSet;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use crate::NO_PROBES;
use crate::support::{Backend, Port, Process, Proxy, Signal, eventually, program};

struct Dns {
    port: Port,
    process: Option<Process>,
}

impl Dns {
    fn new(records: &[String]) -> Self {
        let mut dns = Self { port: Port::new(), process: None };
        dns.serve(records);
        dns
    }

    /// Restarts the server with these records. It forwards nothing.
    fn serve(&mut self, records: &[String]) {
        self.process = None;
        let flags = "--no-daemon --conf-file=/dev/null --no-resolv --no-hosts --bind-interfaces --listen-address=127.0.0.1 \
            --local=/#/ --local-ttl=1 --log-queries";
        let process = Process::start(
            program("dnsmasq").args(flags.split(' ')).arg(format!("--port={}", self.port.number)).args(records),
        );
        process.wait_for("started");
        self.process = Some(process);
    }

    /// Once a question is asked again, the answer before has been acted on.
    fn wait_for_queries(&self, question: &str, count: usize) {
        (0..count).for_each(|_| drop(self.process.as_ref().unwrap().wait_for(question)));
    }

    fn file(&self, backends: &str) -> String {
        Proxy::service(backends, &format!("{NO_PROBES}[dns]\nservers = [\"{}\"]", self.port))
    }
}

fn host(nth: u32) -> IpAddr {
    Ipv4Addr::from_bits(0x7f02_0001 + nth).into()
}

fn records(name: &str, hosts: impl IntoIterator<Item = u32>) -> Vec<String> {
    hosts.into_iter().map(|nth| format!("--host-record={name},{}", host(nth))).collect()
}

/// Backends on one port, each greeting with `ip:port`.
fn fleet(count: u32) -> (Vec<Backend>, u16) {
    let port = Arc::new(Port::new());
    (
        (0..count).map(|nth| Backend::at(&format!("{}:{}", host(nth), port.number), host(nth), &port)).collect(),
        port.number,
    )
}

#[test]
#[ignore = "needs dnsmasq"]
fn a_host_name_is_down_until_it_resolves_and_keeps_its_place_when_it_moves() {
    let ((all, port), mut dns) = (fleet(3), Dns::new(&[]));
    let text = dns.file(&format!("[\"cache.test:{port}\", {}]", all[2].entry("")));
    let proxy = Proxy::start(&text);
    proxy.logged("DNS has no records");
    assert!(proxy.visit(0..30).iter().all(|name| *name == all[2].name));
    for nth in [0, 1] {
        dns.serve(&records("cache.test", [nth]));
        assert!(proxy.wait_for("DNS answers changed").contains("(0.0% of clients moved)"));
        let owners =
            proxy.locate(&text, 0..30).into_iter().map(|name| name.replace("cache.test", &host(nth).to_string()));
        assert_eq!(proxy.visit(0..30), owners.collect::<Vec<_>>());
    }
}

#[test]
#[ignore = "needs dnsmasq"]
fn discover_follows_the_answer_and_ignores_rotation_silence_and_emptiness() {
    let ((all, port), mut dns) = (fleet(5), Dns::new(&records("cache.test", 0..3)));
    let proxy = Proxy::start(&dns.file(&format!("[{{ discover = \"cache.test:{port}\" }}]")));
    let before = proxy.visit(0..60);
    assert_eq!(before, proxy.locate(&Proxy::service(&crate::support::entries(&all[..3]), ""), 0..60));

    dns.serve(&records("cache.test", [2, 0, 1]));
    dns.wait_for_queries("query[A] cache.test", 2);
    dns.process.as_ref().unwrap().signal(Signal::STOP);
    proxy.wait_for("DNS lookup failed");
    assert_eq!(proxy.visit(0..60), before);
    dns.serve(&[]);
    dns.wait_for_queries("query[A] cache.test", 2);
    assert_eq!((proxy.visit(0..60), proxy.count("DNS answers changed")), (before, 0));

    dns.serve(&records("cache.test", 1..5));
    proxy.wait_for("DNS answers changed");
    assert_eq!(proxy.visit(0..60), proxy.locate(&Proxy::service(&crate::support::entries(&all[1..]), ""), 0..60));
}

#[test]
#[ignore = "needs dnsmasq"]
fn srv_targets_are_backends_named_by_the_target() {
    let (all, port) = fleet(4);
    // Kubernetes rewrites the weights whenever the set grows, so they must not count.
    let zone = |hosts: &[u32]| -> Vec<String> {
        let target = |(nth, &host)| {
            [
                format!("--srv-host=_db._tcp.db.test,db-{nth}.db.test,{port},0,{}", 100 / hosts.len()),
                records(&format!("db-{nth}.db.test"), [host]).remove(0),
            ]
        };
        hosts.iter().enumerate().flat_map(target).collect()
    };
    let mut dns = Dns::new(&zone(&[0, 1]));
    let proxy = Proxy::start(&dns.file("[{ srv = \"_db._tcp.db.test\" }]"));
    for hosts in [&[0, 1][..], &[0, 3, 2]] {
        dns.serve(&zone(hosts));
        let list: Vec<_> = (0..hosts.len())
            .map(|nth| format!("{{ name = \"db-{nth}.db.test\", address = \"127.0.0.1:1\" }}"))
            .collect();
        let owners = proxy.locate(&Proxy::service(&format!("[{}]", list.join(",")), ""), 0..40);
        let expected: Vec<_> =
            owners.iter().map(|name| all[hosts[name[3..4].parse::<usize>().unwrap()] as usize].name.clone()).collect();
        eventually("clients follow the targets", || proxy.visit(0..40) == expected);
    }
}

#[test]
#[ignore = "needs dnsmasq"]
fn an_answer_too_large_for_udp_arrives_whole() {
    let dns = Dns::new(&records("big.test", 0..600));
    let proxy = Proxy::start(&dns.file(&format!("[{{ discover = \"big.test:{}\" }}]", Port::new().number)));
    assert!(proxy.logged("listening").contains("backends=600"), "{}", proxy.log());
}

#[test]
#[ignore = "needs dnsmasq"]
fn a_name_that_resolves_to_the_listener_makes_no_loop() {
    let ((all, _), dns) = (fleet(1), Dns::new(&["--host-record=me.test,127.0.0.1".into()]));
    let proxy = Proxy::start(&dns.file(&format!("[\"me.test:PORT\", {}]", all[0].entry(""))));
    proxy.logged("leads back to this service");
    assert_eq!(proxy.visit(0..30).into_iter().collect::<BTreeSet<_>>(), BTreeSet::from([all[0].name.clone()]));
}
