//! The table that the demo ends with.

use crate::round::{TEAMS, Waits};

pub fn table(direct: &Waits, routed: &Waits) -> String {
    let mut table = String::from("How long jobs waited for a runner:\n\n");
    table += &row(["", "", "direct", "through the router"]);
    table += &row(["team", "jobs", "mean  longest", "mean  longest"]);
    for ((team, direct), routed) in TEAMS.iter().zip(direct).zip(routed) {
        table += &row([team.name, &team.jobs.to_string(), &summary(direct), &summary(routed)]);
    }
    table
}

fn row([team, jobs, direct, routed]: [&str; 4]) -> String {
    format!("   {team:<7} {jobs:>4}  {direct:>18}  {routed:>20}\n")
}

fn summary(waits: &[f64]) -> String {
    let mean = waits.iter().sum::<f64>() / waits.len() as f64;
    format!("{mean:.1} s {:>6.1} s", waits.iter().copied().fold(0.0, f64::max))
}
