//! Which backend owns a key.
#![allow(missing_docs, unused)]

use std::net::IpAddr;

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scheme { Ring, Nginx, Haproxy, Ketama, Split, Modulo }

#[derive(Debug, Clone, Copy, PartialEq, Eq)]
#[non_exhaustive]
pub enum Hash { Murmur3, Crc32, Md5 }

impl Scheme {
    pub(crate) const ALL: [Self; 6] = [Self::Ring, Self::Nginx, Self::Haproxy, Self::Ketama, Self::Split, Self::Modulo];

    pub(crate) fn as_str(self) -> &'static str {
        ["ring", "nginx", "haproxy", "ketama", "split", "modulo"][self as usize]
    }

    /// Whether a key of `[service.ring]` has any effect under this scheme.
    pub(crate) fn uses(self, key: &str) -> bool {
        match key {
            "hash" | "seed" => matches!(self, Self::Ring | Self::Split | Self::Modulo),
            "points" => matches!(self, Self::Ring | Self::Split),
            "probes" | "label" => self == Self::Ring,
            _ => true,
        }
    }
}

impl Hash {
    pub(crate) const ALL: [Self; 3] = [Self::Murmur3, Self::Crc32, Self::Md5];

    pub(crate) fn as_str(self) -> &'static str {
        ["murmur3", "crc32", "md5"][self as usize]
    }
}

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Settings {
    pub scheme: Scheme,
    pub hash: Hash,
    pub seed: u32,
    pub points: u32,
    pub probes: u32,
    pub label: String,
    pub ipv4_prefix: u8,
    pub ipv6_prefix: u8,
}

impl Settings {
    /// The defaults of a scheme.
    pub fn new(scheme: Scheme) -> Self {
        let whole = matches!(scheme, Scheme::Nginx | Scheme::Haproxy);
        Self { scheme, hash: Hash::Murmur3, seed: 32, points: 256, probes: 64, label: "{name}#{index}".into(), ipv4_prefix: 32, ipv6_prefix: if whole { 128 } else { 64 } }
    }

    /// The address that stands for a client: IPv4-mapped becomes IPv4, and bits past the prefix are cleared.
    pub(crate) fn client(&self, address: IpAddr) -> IpAddr { address }

    /// How many points these backends would have, without building anything.
    pub(crate) fn count_points(&self, backends: &[Backend]) -> u64 { 0 }
}

impl Default for Settings {
    fn default() -> Self { Self::new(Scheme::Ring) }
}

#[derive(Debug, Clone, PartialEq, Eq)]
#[non_exhaustive]
pub struct Backend { pub name: String, pub weight: u32, pub id: Option<u32>, pub enabled: bool }

impl Backend {
    pub fn new(name: impl Into<String>) -> Self { Self { name: name.into(), weight: 1, id: None, enabled: true } }
}

#[derive(Debug, thiserror::Error)]
#[non_exhaustive]
pub enum Error {}

/// A key's hash: all that a lookup needs to know of it.
#[derive(Debug, Clone, Copy, PartialEq, Eq)]
pub(crate) struct Position(pub u32);

pub struct Placement {}

impl Placement {
    /// An empty list, or one with every backend disabled, is fine: nobody owns anything.
    pub fn new(settings: &Settings, backends: Vec<Backend>) -> Result<Self, Error> { unimplemented!() }
    pub fn settings(&self) -> &Settings { unimplemented!() }
    /// In the order given. The indices below point into this list.
    pub fn backends(&self) -> &[Backend] { unimplemented!() }
    pub fn locate(&self, key: impl AsRef<[u8]>) -> Option<&Backend> { unimplemented!() }
    pub fn locate_ip(&self, address: IpAddr) -> Option<&Backend> { unimplemented!() }
    pub(crate) fn position(&self, key: &[u8]) -> Position { unimplemented!() }
    pub(crate) fn position_of_ip(&self, address: IpAddr) -> Position { unimplemented!() }
    /// The owner among the enabled backends for which `available` holds. Allocates nothing.
    pub(crate) fn owner(&self, position: Position, available: impl Fn(usize) -> bool) -> Option<usize> { unimplemented!() }
    /// Each backend's exact fraction of all keys, under the same rule.
    pub(crate) fn shares(&self, available: impl Fn(usize) -> bool) -> Vec<f64> { unimplemented!() }
    /// Equal for two placements that put every key on the same name.
    pub(crate) fn fingerprint(&self) -> u64 { unimplemented!() }
}

/// The fraction of clients whose backend's name differs. Each side has its backends' availability, by index.
pub(crate) fn moved(old: (&Placement, &[bool]), new: (&Placement, &[bool])) -> f64 { unimplemented!() }
