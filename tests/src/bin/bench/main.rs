//! The benchmark: each piece of work is measured beside its peer, in one run, on loopback.
//! `tests/bench` installs the peers, builds everything for release and starts it.

mod chart;
mod figure;
mod load;
mod origin;
mod peers;
mod report;
mod rows;
mod usage;

use std::path::PathBuf;

use clap::{Parser, ValueEnum};
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit};

use crate::{figure::Figure, report::Results, rows::Row};

/// Measures the router and the coordinator beside their peers, and prints a table.
#[derive(Parser)]
#[command(name = "tests/bench")]
struct Args {
    /// The rows to measure [default: all]
    rows: Vec<Row>,
    /// The size of the work, in percent; the targets apply to 100
    #[arg(long, default_value_t = 100, value_parser = clap::value_parser!(u16).range(1..=1000))]
    size: u16,
    /// Do not repeat each row at a tenth of its size
    #[arg(long)]
    no_tenth: bool,
    /// Keeps the latest result of each row, and their chart
    #[arg(long, default_value = "target/bench")]
    out: PathBuf,
    /// Put the latest results in docs/performance.md and docs/performance.svg
    #[arg(long, conflicts_with = "size")]
    docs: bool,
}

/// How much of the full work to do.
#[derive(Clone, Copy)]
struct Size(f64);

impl Size {
    fn of(self, full: usize) -> usize {
        ((full as f64 * self.0).round() as usize).max(1)
    }
}

#[tokio::main]
async fn main() -> anyhow::Result<()> {
    let args = Args::parse();
    anyhow::ensure!(cfg!(target_os = "linux"), "the benchmark reads /proc, so it needs Linux");
    let limit = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: limit.maximum, ..limit })?;

    let folder = args.out.join(format!("size-{}", args.size));
    let mut latest = Results::load(&folder)?;
    let mut measured = Vec::new();
    let rows = if args.rows.is_empty() { Row::value_variants() } else { &args.rows };
    for &row in rows {
        let started = std::time::Instant::now();
        let figures = measure(row, Size(f64::from(args.size) / 100.0), !args.no_tenth).await;
        eprintln!("{row:?} took {:.0?}", started.elapsed());
        measured.extend(figures.clone());
        latest.replace(row, figures);
        latest.save(&folder)?;
    }
    println!("{}\n{}", report::table(&measured), report::machine());
    println!("The chart is {}", folder.join(report::CHART).display());
    if args.docs {
        latest.publish("docs".as_ref())?;
    }
    Ok(())
}

async fn measure(row: Row, size: Size, with_tenth: bool) -> Vec<Figure> {
    let mut figures = row.measure(size).await;
    if with_tenth && row.has_tenth() {
        for (figure, tenth) in figures.iter_mut().zip(row.measure(Size(size.0 / 10.0)).await) {
            figure.tenth = Some(tenth.ours);
        }
    }
    figures
}
