//! A service's `backends`.

use std::collections::HashMap;

use super::diagnostic::{Problem, Span, grouped, quote};
use super::table::Table;
use super::value::Value;
use super::{Address, Backend, Discovery, Source, State, keys};
use crate::placement::{MAX_BACKENDS, MAX_ID, Scheme};

#[derive(Default)]
pub(super) struct Entries {
    pub backends: Vec<Backend>,
    pub discoveries: Vec<Discovery>,
    /// Every address that the service may connect to, and where it is written.
    pub targets: Vec<(Address, Span)>,
    names: HashMap<String, Span>,
    ids: HashMap<u32, Span>,
    lookups: HashMap<String, Span>,
}

/// `scheme` is `None` when the file's is wrong, and nothing can be said of what it allows.
pub(super) fn read(service: &Table<'_>, scheme: Option<Scheme>) -> Entries {
    let mut entries = Entries::default();
    match service.count("backends") {
        0 => service.lacks(
            "backends",
            "this service has no backends",
            "list at least one: backends = [\"127.0.0.1:7001\"]",
        ),
        count if count > MAX_BACKENDS => service.refuse(
            "backends",
            format!(
                "this service has {} backends, over the limit of {}",
                grouped(count as u64),
                grouped(MAX_BACKENDS as u64),
            ),
            "split them over several services",
        ),
        _ => {
            let mut place = 0;
            service.list("backends", |value| {
                if value.as_table().is_none() {
                    place += 1;
                    entries.add_address(value, None)?;
                    return entries.claim_id(scheme, place, value.span());
                }
                let table = service.open(value, &keys::BACKEND)?;
                place += u32::from(table.has("address"));
                entries.add_table(&table, scheme, place)
            });
        }
    }
    entries
}

impl Entries {
    fn add_table(&mut self, table: &Table<'_>, scheme: Option<Scheme>, place: u32) -> Result<(), Problem> {
        let weight = table.get("weight", |value| weight(value, scheme)).unwrap_or(1);
        let states = [State::Active, State::Draining, State::Disabled].map(|s| (s.as_str(), s));
        let state = table.get("state", |value| value.choice(&states)).unwrap_or(State::Active);

        let mut kinds = ["address", "discover", "srv"].into_iter().filter_map(|key| table.value(key));
        let Some(value) = kinds.next() else {
            let help = "add address = \"host:port\", or use `discover` or `srv`";
            table.lacks("address", "this backend has no `address`", help);
            return Ok(());
        };
        if let Some(second) = kinds.next() {
            let message = format!("a backend cannot have both `{}` and `{}`", value.key, second.key);
            return Err(second.problem(message, "make them two entries"));
        }
        if value.key != "address" {
            for key in ["name", "id"] {
                let message = format!("`{key}` cannot go with `{}`", value.key);
                table.refuse(key, message, "remove it: DNS may return many backends, and names them");
            }
            let source = self.source(value)?;
            self.discoveries.push(Discovery { source, weight, state });
            return Ok(());
        }

        let id = table.get("id", |value| id(value, scheme));
        let backend = self.add_address(value, table.value("name"))?;
        (backend.weight, backend.state, backend.id) = (weight, state, id);
        let span = table.value("id").unwrap_or(value).span();
        self.claim_id(scheme, id.unwrap_or(place), span)
    }

    fn add_address(&mut self, value: Value<'_>, named: Option<Value<'_>>) -> Result<&mut Backend, Problem> {
        let address = value.address()?;
        let name = match named {
            Some(named) => named.name()?,
            None => value.address_text()?.to_owned(),
        };
        let span = named.unwrap_or(value).span();
        if let Some(first) = self.names.insert(name.clone(), span.clone()) {
            let message = format!("duplicate backend name {}", quote(&name));
            let help = "remove one or give it another `name`; `weight` gives a backend more clients";
            return Err(Problem::new(span, message, help).against(&first));
        }
        self.targets.push((address.clone(), value.span()));
        let state = State::Active;
        Ok(self.backends.push_mut(Backend { name, address, weight: 1, id: None, state }))
    }

    fn claim_id(&mut self, scheme: Option<Scheme>, id: u32, span: Span) -> Result<(), Problem> {
        if scheme == Some(Scheme::Haproxy)
            && let Some(first) = self.ids.insert(id, span.clone())
        {
            let help = "give each its own `id`; one without has its place in the list, from 1";
            return Err(Problem::new(span, format!("duplicate backend id {id}"), help).against(&first));
        }
        Ok(())
    }

    fn source(&mut self, value: Value<'_>) -> Result<Source, Problem> {
        let text = value.address_text()?;
        let source = if value.key == "srv" {
            if text.contains(':') {
                let help = "remove the port: each SRV record has its own";
                return Err(value.expected("a DNS name", help));
            }
            Source::Srv { name: value.host_name()? }
        } else {
            let address = value.address()?;
            self.targets.push((address.clone(), value.span()));
            let Address::Host { name, port } = address else {
                let help = "use `address` for a backend that needs no lookup";
                return Err(value.expected("a host name with a port", help));
            };
            Source::Addresses { name, port }
        };
        if let Some(first) = self.lookups.insert(text.to_ascii_lowercase(), value.span()) {
            let message = format!("duplicate `{}` entry {}", value.key, quote(text));
            return Err(value.problem(message, "list it once").against(&first));
        }
        Ok(source)
    }
}

fn weight(value: Value<'_>, scheme: Option<Scheme>) -> Result<u32, Problem> {
    if value.number() == Some(0.0) {
        let help = "to give a backend no new clients, set state = \"draining\"";
        return Err(value.expected("at least 1", help));
    }
    value.integer(1..=scheme.unwrap_or(Scheme::Ring).max_weight())
}

fn id(value: Value<'_>, scheme: Option<Scheme>) -> Result<u32, Problem> {
    match scheme {
        Some(Scheme::Haproxy) | None => value.integer(1..=MAX_ID),
        Some(scheme) => Err(value.problem(
            format!("the {} scheme ignores `id`", scheme.as_str()),
            "remove it, or set scheme = \"haproxy\" under [service.ring]",
        )),
    }
}
