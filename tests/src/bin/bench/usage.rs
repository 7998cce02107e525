//! What a process has used, as the kernel counts it.

use std::{fs, path::Path};

use ci_tests::Process;

/// `/proc` counts in hundredths of a second on every architecture that Rust supports.
const TICKS_PER_SECOND: f64 = 100.0;

/// User and system time of all its threads, in seconds.
pub fn processor_time(process: &Process) -> f64 {
    let stat = fs::read_to_string(format!("/proc/{}/stat", process.pid())).expect("/proc");
    let (_, after_name) = stat.rsplit_once(") ").expect("a name in brackets");
    let ticks =
        after_name.split(' ').skip(11).take(2).map(|field| field.parse::<f64>().expect("ticks"));
    ticks.sum::<f64>() / TICKS_PER_SECOND
}

/// The most memory that it ever had resident, its own code included, in bytes.
pub fn peak_memory(process: &Process) -> f64 {
    let status = fs::read_to_string(format!("/proc/{}/status", process.pid())).expect("/proc");
    let size = status.lines().find_map(|line| line.strip_prefix("VmHWM:")).expect("VmHWM");
    size.trim_end_matches("kB").trim().parse::<f64>().expect("a size") * 1024.0
}

/// The bytes in the files of a folder.
pub fn folder_size(folder: &Path) -> f64 {
    let files =
        fs::read_dir(folder).expect("a folder").flatten().filter_map(|file| file.metadata().ok());
    files.map(|file| file.len() as f64).sum()
}
