//! `[service.ring]`.

use super::diagnostic::Problem;
use super::keys;
use super::table::Table;
use super::value::Value;
use crate::placement::{Hash, MAX_POINTS, MAX_PROBES, Scheme, Settings};

const MAX_LABEL_BYTES: usize = 100;

/// Also gives the scheme by itself, or `None` if the file's is wrong.
pub(super) fn read(table: &Table<'_>) -> (Settings, Option<Scheme>) {
    let schemes = Scheme::ALL.map(|scheme| (scheme.as_str(), scheme));
    let hashes = Hash::ALL.map(|hash| (hash.as_str(), hash));
    let scheme = match table.has("scheme") {
        true => table.get("scheme", |value| value.choice(&schemes)),
        false => Some(Scheme::Ring),
    };

    let mut ring = Settings::new(scheme.unwrap_or(Scheme::Ring));
    set(&mut ring.hash, table.get("hash", |value| value.choice(&hashes)));
    set(&mut ring.seed, table.get("seed", |value| value.integer(0..=u32::MAX)));
    set(&mut ring.points, table.get("points", |value| value.integer(1..=MAX_POINTS as u32)));
    set(&mut ring.probes, table.get("probes", |value| value.integer(1..=MAX_PROBES)));
    set(&mut ring.label, table.get("label", label));
    set(&mut ring.ipv4_prefix, table.get("ipv4_prefix", |value| value.integer(0..=32)));
    set(&mut ring.ipv6_prefix, table.get("ipv6_prefix", |value| value.integer(0..=128)));
    refuse_ignored_keys(table, &ring);
    (ring, scheme)
}

fn set<T>(setting: &mut T, written: Option<T>) {
    if let Some(written) = written {
        *setting = written;
    }
}

fn label(value: Value<'_>) -> Result<String, Problem> {
    let label = value.verbatim(MAX_LABEL_BYTES)?;
    if !label.contains("{name}") || !label.contains("{index}") {
        let help = "without both, points fall on each other; the default is \"{name}#{index}\"";
        return Err(value.expected("text with both {name} and {index}", help));
    }
    Ok(label.to_owned())
}

fn refuse_ignored_keys(table: &Table<'_>, ring: &Settings) {
    for &key in keys::RING.keys {
        if key != "scheme" && !ring.scheme.uses(key) {
            let message = format!("the {} scheme ignores `{key}`", ring.scheme.as_str());
            table.refuse(key, message, "remove the key, or choose another scheme");
        }
    }
    if ring.scheme.uses("seed") && ring.hash != Hash::Murmur3 {
        let message = format!("the {} hash ignores `seed`", ring.hash.as_str());
        table.refuse("seed", message, "remove the key, or set hash = \"murmur3\"");
    }
}
