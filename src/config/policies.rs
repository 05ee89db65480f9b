//! The tables that say how a service treats its connections.

use std::time::Duration;

use super::diagnostic::Problem;
use super::table::Table;
use super::value::Value;
use super::{Affinity, Check, Health, Limits, Mode, ProxyProtocol, ProxyVersion, Timeouts};

pub(super) const MAX_CLIENTS: u32 = 100_000_000;
pub(super) const MAX_STREAK: u32 = 1000;
const MAX_PROBE_BYTES: usize = 1024;
const MAX_KEEPALIVE_SECONDS: u64 = 7200;

pub(super) fn affinity(table: &Table<'_>) -> Affinity {
    let modes = [("ring", Mode::Ring), ("keep", Mode::Keep), ("evict", Mode::Evict)];
    let default = Affinity::default();
    let affinity = Affinity {
        mode: table.get("mode", |value| value.choice(&modes)).unwrap_or(default.mode),
        hold: table.get("hold", Value::duration_or_zero).unwrap_or(default.hold),
        max_clients: table.get("max_clients", |value| value.integer(1..=MAX_CLIENTS)).unwrap_or(default.max_clients),
        load_factor: table.unless_off("load_factor", default.load_factor, load_factor),
    };
    if affinity.mode == Mode::Evict && affinity.load_factor.is_some() {
        table.refuse(
            "load_factor",
            "`load_factor` cannot go with mode = \"evict\"",
            "a spill would put a client on two backends: remove it, or use mode = \"keep\"",
        );
    }
    affinity
}

fn load_factor(value: Value<'_>) -> Result<f64, Problem> {
    let factor = value.number().filter(|factor| factor.is_finite() && *factor >= 1.0);
    factor.ok_or_else(|| {
        let help = "1.25 lets a backend take a quarter more than its fair share";
        value.expected("a finite number of at least 1", help)
    })
}

pub(super) fn health(table: &Table<'_>) -> Health {
    let streak = |value: Value<'_>| value.integer(1..=MAX_STREAK);
    let default = Health::default();
    Health {
        active: table.get("active", Value::boolean).unwrap_or(default.active),
        interval: table.get("interval", Value::duration).unwrap_or(default.interval),
        timeout: table.get("timeout", Value::duration).unwrap_or(default.timeout),
        fall: table.get("fall", streak).unwrap_or(default.fall),
        rise: table.get("rise", streak).unwrap_or(default.rise),
        slow_start: table.unless_off("slow_start", default.slow_start, timer),
        port: table.get("port", |value| value.integer(1..=u16::MAX)),
        check: check(table),
    }
}

fn check(table: &Table<'_>) -> Check {
    if table.has("http_path") {
        for key in ["send", "expect"] {
            let message = format!("`{key}` cannot go with `http_path`");
            table.refuse(key, message, "a probe is either HTTP or send and expect: keep one");
        }
        let path = table.get("http_path", http_path);
        return path.map_or(Check::Connect, |path| Check::Http { path });
    }
    if !table.has("expect") {
        let help = "add the text that a healthy reply contains: expect = \"+PONG\"";
        table.refuse("send", "`send` needs `expect`", help);
    }
    let send = table.get("send", |value| value.verbatim(MAX_PROBE_BYTES));
    let expect = table.get("expect", |value| match value.verbatim(MAX_PROBE_BYTES)? {
        "" => Err(value.problem("`expect` is empty", "write text that a healthy reply contains")),
        text => Ok(text),
    });
    expect.map_or(Check::Connect, |expect| Check::Exchange {
        send: send.unwrap_or_default().to_owned(),
        expect: expect.to_owned(),
    })
}

fn http_path(value: Value<'_>) -> Result<String, Problem> {
    let path = value.line(MAX_PROBE_BYTES)?;
    if !path.starts_with('/') {
        return Err(value.expected("a path that starts with /", "write it as \"/healthz\""));
    }
    if !path.bytes().all(|byte| byte.is_ascii_graphic()) {
        let help = "percent-encode the rest: a space is %20";
        return Err(value.expected("ASCII with no spaces", help));
    }
    Ok(path.to_owned())
}

pub(super) fn timeouts(table: &Table<'_>) -> Timeouts {
    let default = Timeouts::default();
    Timeouts {
        connect: table.get("connect", Value::duration).unwrap_or(default.connect),
        idle: table.unless_off("idle", default.idle, timer),
        half_closed: table.unless_off("half_closed", default.half_closed, timer),
        proxy_header: table.get("proxy_header", Value::duration).unwrap_or(default.proxy_header),
        keepalive: table.get("keepalive", keepalive).unwrap_or(default.keepalive),
    }
}

/// A duration that can be off. Zero is refused: some programs read it as never, others as at once.
fn timer(value: Value<'_>) -> Result<Duration, Problem> {
    if value.duration_or_zero()?.is_zero() {
        return Err(value.expected("at least 1ms", "to switch it off, write \"off\""));
    }
    value.duration()
}

fn keepalive(value: Value<'_>) -> Result<Duration, Problem> {
    let is_valid = |time: &Duration| time.subsec_nanos() == 0 && (1..=MAX_KEEPALIVE_SECONDS).contains(&time.as_secs());
    let time = value.duration_or_zero().ok().filter(is_valid);
    time.ok_or_else(|| value.expected("whole seconds from 1s to 2h", "write it as \"60s\""))
}

pub(super) fn proxy_protocol(table: &Table<'_>) -> ProxyProtocol {
    let versions = [("v1", ProxyVersion::V1), ("v2", ProxyVersion::V2)];
    ProxyProtocol {
        accept_from: table.list("accept_from", Value::network),
        send: table.unless_off("send", None, |value| value.choice(&versions)),
    }
}

pub(super) fn limits(table: &Table<'_>) -> Limits {
    let limit = |key| table.unless_off(key, None, |value| value.integer(1..=u32::MAX));
    if table.count("allow") == 0 {
        let message = "`allow` is empty, which would refuse every client";
        table.refuse("allow", message, "list some networks, or leave the key out to allow all");
    }
    Limits {
        max_connections: limit("max_connections"),
        max_per_client: limit("max_per_client"),
        rate_per_client: limit("rate_per_client"),
        allow: table.has("allow").then(|| table.list("allow", Value::network)),
        deny: table.list("deny", Value::network),
    }
}
