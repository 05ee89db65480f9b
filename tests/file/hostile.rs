//! Files at and past the limits.

use crate::check::check;
use crate::command::{Folder, Outcome};

const MIB: usize = 1 << 20;

fn with_backends(count: usize) -> String {
    let backends: String = (0..count).map(|index| format!("'b{index}:1',\n")).collect();
    format!("[[service]]\nlisten = '127.0.0.1:7000'\nbackends = [{backends}]\n")
}

#[track_caller]
fn assert_refused_briefly(outcome: &Outcome, message: &str) {
    outcome.assert_fails(1, message);
    assert!(outcome.err.len() < 20_000, "{} bytes", outcome.err.len());
    assert!(!outcome.err.contains(|c: char| c.is_control() && c != '\n'), "{:?}", outcome.err);
}

#[test]
fn the_limits_themselves_are_allowed() {
    let mut file = with_backends(10_000);
    file += &"#".repeat(16 * MIB - file.len());
    assert!(check(&file).text().contains("10000 backends"));
    check(file + "#").assert_fails(1, "limit of 16 MiB");
    check(with_backends(10_001)).assert_fails(1, "over the limit of 10,000");
}

#[test]
fn huge_and_deep_files_get_a_short_answer() {
    let cases = [
        (format!("a = {}", "[".repeat(MIB)), "brackets open at once"),
        ("a = 1\n".repeat(MIB), "2,000,000 TOML tokens"),
        (with_backends(200_000), "100,000 items in one list"),
        ("a = [[[1]]]\n".repeat(50_001), "100,000 tables and lists"),
        (format!("a{} = 1", ".a".repeat(MIB)), "100,000 tables"),
        (format!("{} = 1", "é".repeat(MIB)), "longer than 65,536 bytes"),
        (format!("a = \"{}\"\n", "\\q".repeat(30_000)).repeat(20), "escape"),
        (with_backends(1).replace("b0", &"b".repeat(MIB)), "longer than"),
        (with_backends(5000).replace(":1'", "'").replace(",\n", ","), "and at least 190 more"),
        ("= =\n".repeat(5000), "more"),
    ];
    for (file, message) in cases {
        assert_refused_briefly(&check(file), message);
    }
}

#[test]
fn control_codes_are_shown_and_not_sent() {
    assert_refused_briefly(&check("\"\\u001b[2J\" = 1 # \x1b]0;a\x07\u{9b}"), "\\u{1b}[2J");
    assert_refused_briefly(&check("\x1b[2J = \u{202e}1"), "\\u{1b}[2J");
}

#[test]
fn imports_are_bounded_too() {
    let servers = "server a:1;".repeat(2000);
    let users = "server { listen 1; proxy_pass u; }".repeat(2000);
    let cases = [
        ("nginx", "a {".repeat(1000), "nest over 32 deep"),
        ("nginx", "include source;".to_owned(), "nest over 32 deep"),
        ("nginx", format!("stream {{ upstream u {{ {servers} }} {users} }}"), "1,000,000 words"),
        ("nginx", "a;\n".repeat(50_001), "over 50,000 things"),
        ("haproxy", "x".repeat(MIB), "longer than 4096 bytes"),
        ("haproxy", "\x1b[2J".to_owned(), "before any section"),
    ];
    for (program, source, message) in cases {
        let folder = Folder::with(&[("source", &source)]);
        assert_refused_briefly(&folder.run(&format!("import {program} source"), ""), message);
    }
}
