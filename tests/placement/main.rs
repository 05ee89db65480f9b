//! Placement from outside: the library, the offline commands, and the programs that it matches.
#![allow(clippy::unwrap_used)]

mod command;
mod compare;
mod library;
mod locate;
mod peers;
mod plan;
mod serving;
#[path = "../support/mod.rs"]
mod support;
