//! One `[[service]]` table.

use std::collections::HashSet;
use std::net::IpAddr;

use super::listeners::Listeners;
use super::table::Table;
use super::value::Value;
use super::{DEFAULT_SERVICE, Service, backends, keys, policies, ring};

/// `index` is the service's place in the file.
pub(super) fn read(table: &Table<'_>, name: Option<String>, index: usize, listeners: &mut Listeners) -> Service {
    if table.count("listen") == 0 {
        let help = "add one: listen = \"127.0.0.1:7000\"";
        table.lacks("listen", "this service has no `listen` address", help);
    }
    let (ring, scheme) = ring::read(&table.section("ring", &keys::RING));
    let entries = backends::read(table, scheme);
    listeners.add_targets(entries.targets);
    Service {
        name: name.unwrap_or_else(|| DEFAULT_SERVICE.to_owned()),
        listen: table.list("listen", |value| listeners.claim(value, Some(index))),
        failover: table.get("failover", Value::boolean).unwrap_or(true),
        drain_timeout: table.unless_off("drain_timeout", None, Value::duration_or_zero),
        source_addresses: source_addresses(table),
        backends: entries.backends,
        discoveries: entries.discoveries,
        ring,
        affinity: policies::affinity(&table.section("affinity", &keys::AFFINITY)),
        health: policies::health(&table.section("health", &keys::HEALTH)),
        timeouts: policies::timeouts(&table.section("timeouts", &keys::TIMEOUTS)),
        proxy_protocol: policies::proxy_protocol(&table.section("proxy_protocol", &keys::PROXY_PROTOCOL)),
        limits: policies::limits(&table.section("limits", &keys::LIMITS)),
    }
}

fn source_addresses(table: &Table<'_>) -> Vec<IpAddr> {
    let mut seen = HashSet::new();
    table.list("source_addresses", |value| {
        let ip = value.ip()?;
        if ip.is_unspecified() || ip.is_multicast() {
            let help = "name one address of this host, or leave the key out";
            return Err(value.problem(format!("no connection can come from {ip}"), help));
        }
        if !seen.insert(ip) {
            return Err(value.problem(format!("duplicate source address {ip}"), "list it once"));
        }
        Ok(ip)
    })
}
