fn main() -> std::process::ExitCode {
    ci_coordinator::main()
}
