//! A stream's `server` block.

use std::collections::HashSet;
use std::net::Ipv6Addr;

use super::{Stream, parameter, time, upstream};
use crate::config::address::parse_network;
use crate::config::import::access::Access;
use crate::config::import::draft::{Draft, Entry, duration};
use crate::config::import::session::{Directive, Error, NO_EQUIVALENT, Session, UNREADABLE};

pub(super) fn convert(
    block: &Directive,
    stream: &Stream<'_>,
    session: &mut Session,
) -> Result<Option<Draft>, Error> {
    let Some(pass) = block
        .children
        .iter()
        .find(|child| child.word(0) == "proxy_pass")
    else {
        session.note(block, "is left out: it has no `proxy_pass`");
        return Ok(None);
    };
    let mut server = Server::new(pass.word(1), stream);
    for directive in inherited(block, stream).chain(&block.children) {
        server.apply(directive, session)?;
    }
    session.spend(stream.shared.len(), &block.place)?;
    let Server {
        mut draft, access, ..
    } = server;
    if draft.listeners.is_empty() {
        session.note(block, "is left out: it has no TCP listener");
        return Ok(None);
    }
    access.write(&mut draft);

    match stream.upstreams.get(&draft.name.to_lowercase()) {
        Some(upstream) => upstream::convert(upstream, &mut draft, session)?,
        None if upstream::is_tcp(&draft.name) => draft.backends.push(Entry::new(&draft.name)),
        None => {}
    }
    if draft.backends.is_empty() {
        session.note(
            pass,
            "names no fixed TCP backend, so its server is left out",
        );
        return Ok(None);
    }
    note_families(block, &draft, session);
    Ok(Some(draft))
}

/// The stream's directives that `block` does not replace with its own.
fn inherited<'a>(block: &'a Directive, stream: &Stream<'a>) -> impl Iterator<Item = &'a Directive> {
    let kind = |directive: &'a Directive| match directive.word(0) {
        "deny" => "allow",
        name => name,
    };
    let own: HashSet<_> = block.children.iter().map(kind).collect();
    stream
        .shared
        .iter()
        .copied()
        .filter(move |directive| !own.contains(kind(directive)))
}

struct Server<'a> {
    draft: Draft,
    access: Access,
    /// The zones of `limit_conn` that count by client.
    client_zones: HashSet<&'a str>,
}

impl<'a> Server<'a> {
    /// Starts from nginx's defaults, where Ringway's differ.
    fn new(target: &str, stream: &Stream<'a>) -> Self {
        let mut draft = Draft::default();
        draft.name = target.to_owned();
        draft.set("health", "active", false);
        draft.set("timeouts", "connect", "60s");
        draft.set("timeouts", "idle", "10m");
        let client_zones = stream
            .shared
            .iter()
            .copied()
            .filter_map(client_zone)
            .collect();
        Self {
            draft,
            access: Access::default(),
            client_zones,
        }
    }

    fn apply(&mut self, directive: &Directive, session: &mut Session) -> Result<(), Error> {
        let draft = &mut self.draft;
        let done = match session.visit(directive)?[..] {
            ["listen", address, ref options @ ..] => {
                return listen(draft, directive, address, options, session);
            }
            ["proxy_pass", _] | ["proxy_protocol", "off"] => Some(()),
            [
                "proxy_next_upstream"
                | "proxy_half_close"
                | "proxy_socket_keepalive"
                | "tcp_nodelay",
                "on",
            ] => Some(()),
            ["proxy_protocol", "on"] => {
                draft.set("proxy_protocol", "send", "v1");
                Some(())
            }
            ["proxy_connect_timeout", text] => {
                time(text).map(|time| draft.set("timeouts", "connect", duration(time)))
            }
            ["proxy_timeout", text] => {
                time(text).map(|time| draft.set("timeouts", "idle", duration(time)))
            }
            ["proxy_protocol_timeout", text] => {
                time(text).map(|time| draft.set("timeouts", "proxy_header", duration(time)))
            }
            ["proxy_bind", ip] => ip.parse().ok().map(|ip| draft.source_address = Some(ip)),
            ["set_real_ip_from", peers] => {
                parse_network(peers).map(|peers| draft.trusted.push(peers))
            }
            [rule @ ("allow" | "deny"), "all"] => {
                self.access.close(rule == "allow");
                Some(())
            }
            [rule @ ("allow" | "deny"), network] => parse_network(network)
                .map(|network| {
                    self.access
                        .add(rule == "allow", network, &directive.place, session)
                })
                .transpose()?,
            ["limit_conn_zone", ..] if client_zone(directive).is_some() => Some(()),
            ["limit_conn", zone, count] if self.client_zones.contains(zone) => count
                .parse::<i64>()
                .ok()
                .map(|count| draft.set("limits", "max_per_client", count)),
            ["health_check", ref options @ ..] => {
                health_check(draft, directive, options, session);
                Some(())
            }
            ["proxy_ssl", "on"] => {
                session.note(
                    directive,
                    "Ringway adds no TLS: backends get the client's bytes as they are",
                );
                Some(())
            }
            _ => {
                session.note(directive, NO_EQUIVALENT);
                Some(())
            }
        };
        if done.is_none() {
            session.note(directive, UNREADABLE);
        }
        Ok(())
    }
}

fn client_zone(directive: &Directive) -> Option<&str> {
    let by_client = directive.word(0) == "limit_conn_zone"
        && matches!(directive.word(1), "$binary_remote_addr" | "$remote_addr");
    let zone = directive
        .word(2)
        .strip_prefix("zone=")
        .filter(|_| by_client)?;
    zone.split(':').next()
}

fn listen(
    draft: &mut Draft,
    directive: &Directive,
    address: &str,
    options: &[&str],
    session: &mut Session,
) -> Result<(), Error> {
    if options.contains(&"udp") {
        session.note(directive, "is left out: Ringway does not relay UDP");
        return Ok(());
    }
    let parts = address.rsplit_once(':').unwrap_or(("", address));
    let ip = draft.listen(
        parts,
        options.contains(&"proxy_protocol"),
        directive,
        session,
    )?;
    for &option in options {
        match option {
            "proxy_protocol" | "ipv6only=on" | "so_keepalive=on" => {}
            "ipv6only=off" if ip == Some(Ipv6Addr::UNSPECIFIED.into()) => {
                session.note_move(
                    directive,
                    "nginx hashes an IPv4 client here as ::ffff:a.b.c.d, and Ringway as a.b.c.d",
                );
            }
            "ssl" => session.note_part(
                directive,
                option,
                "has no equivalent: backends must end TLS themselves",
            ),
            _ => session.note_part(directive, option, NO_EQUIVALENT),
        }
    }
    Ok(())
}

/// `[::]` is IPv6 alone in nginx. That matters unless the server listens on all of IPv4 too.
fn note_families(block: &Directive, draft: &Draft, session: &mut Session) {
    let addresses = draft.listeners.iter().map(|listener| listener.address);
    let (v4, v6): (Vec<_>, Vec<_>) = addresses
        .filter(|a| a.ip().is_unspecified())
        .partition(|a| a.is_ipv4());
    let ports: HashSet<_> = v4.iter().map(|address| address.port()).collect();
    if let Some(address) = v6.iter().find(|address| !ports.contains(&address.port())) {
        session.note(
            block,
            format!("in Ringway, {address} takes IPv4 clients too"),
        );
    }
}

/// The active checks of NGINX Plus.
fn health_check(draft: &mut Draft, directive: &Directive, options: &[&str], session: &mut Session) {
    draft.set("health", "active", true);
    for option in ["interval=5s", "fails=1", "passes=1"].iter().chain(options) {
        let (name, text) = parameter(option);
        let count = text.parse::<i64>().ok().map(Into::into);
        let (key, value) = match name {
            "interval" => ("interval", time(text).map(duration)),
            "fails" => ("fall", count),
            "passes" => ("rise", count),
            "port" => ("port", count),
            _ => ("", None),
        };
        match value {
            Some(value) => draft.set("health", key, value),
            None => session.note_part(directive, option, NO_EQUIVALENT),
        }
    }
}
