//! The `ringway` binary.

fn main() -> std::process::ExitCode {
    ringway::main()
}
