//! Peers that vanish without a word, in a network namespace where nftables swallows their packets.

use std::io::ErrorKind;
use std::net::{IpAddr, Ipv4Addr};
use std::sync::Arc;

use crate::LOG_CONNECTIONS;
use crate::namespace::{is_in_namespace, run, set};
use crate::support::{Backend, Port, Proxy, Stream, client, entries, eventually};

fn swallow(address: IpAddr) {
    let rules = format!("type filter hook input priority 0; ip saddr {address} drop; ip daddr {address} drop;");
    run("nft", &format!("table ip void {{ chain input {{ {rules} }}; }}"));
}

fn start() -> (Proxy, Vec<Backend>) {
    // Unacknowledged data is given up after seconds, not the usual quarter of an hour.
    set("ipv4/tcp_retries2", "3");
    let port = Arc::new(Port::new());
    let all = vec![
        Backend::at("a", Ipv4Addr::new(127, 2, 0, 1).into(), &port),
        Backend::at("b", Ipv4Addr::new(127, 2, 0, 2).into(), &port),
    ];
    let rest = "[service.timeouts]\nkeepalive = \"1s\"\nconnect = \"500ms\"\n[service.health]\ninterval = \"200ms\"\ntimeout = \"500ms\"\n";
    (Proxy::start(&Proxy::service(&entries(&all), &format!("{rest}{LOG_CONNECTIONS}"))), all)
}

#[test]
#[ignore = "needs nft, ip and unshare"]
fn a_client_that_vanishes_is_found_out_and_its_backend_told() {
    if is_in_namespace() {
        let (proxy, all) = start();
        let ((_, _gone), (_, quiet)) = (proxy.open(0).unwrap(), proxy.open(1).unwrap());
        swallow(client(0));
        assert!(proxy.wait_for("client_lost").contains(&client(0).to_string()));
        assert!(quiet.echoes(), "a client that is only quiet stays");
        drop(quiet);
        eventually("the backends have let go", || all.iter().all(|backend| backend.open_connections() == 0));
    }
}

#[test]
#[ignore = "needs nft, ip and unshare"]
fn a_backend_that_vanishes_loses_its_clients_and_gets_them_back() {
    if is_in_namespace() {
        let (proxy, all) = start();
        let before = proxy.visit(0..20);
        let nth = before.iter().position(|name| name == "a").unwrap();
        let [idle, talking] = [(); 2].map(|()| proxy.open(nth).unwrap().1);
        swallow(all[0].address.ip());
        talking.send("anyone there?\n");
        assert!(proxy.visit(0..20).iter().all(|name| name == "b"));
        proxy.logged("backend is down");
        for stream in [idle, talking] {
            assert_eq!(stream.rest(), (vec![], Some(ErrorKind::ConnectionReset)));
            proxy.wait_for("backend_lost");
        }
        run("nft", "delete table ip void");
        proxy.wait_for("backend is up");
        assert_eq!(proxy.visit(0..20), before);
    }
}
