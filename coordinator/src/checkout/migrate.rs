//! `ci-coordinator migrate-config`.

use std::fs;
use std::io::Write;
use std::path::Path;
use std::process::ExitCode;

use anyhow::{Context, Result, bail};

use super::differences::differences;
use super::{Checkout, CheckoutArgs, counted, print};
use crate::ci_config::{Error, Migration, migrate};

pub const EXAMPLES: &str = "\
Examples:
  ci-coordinator migrate-config > unified.yml
  ci-coordinator migrate-config --write && git diff

The new configuration goes to standard output, and the jobs that would behave
differently to standard error.";

const OCCASIONS_SHOWN: usize = 5;

#[derive(Debug, clap::Args)]
pub struct Args {
    /// Change the file and its local includes in place, instead of printing
    #[arg(long)]
    write: bool,
    #[command(flatten)]
    checkout: CheckoutArgs,
}

pub fn run(args: Args) -> Result<ExitCode> {
    if args.write && args.checkout.is_stdin() {
        bail!("--write needs a file, not standard input");
    }
    let Checkout { name, content, folder, context, files } = Checkout::open(args.checkout, None)?;
    let migration = match migrate(&name, &content, &context, &files, args.write) {
        Err(Error::Invalid { errors, .. }) => {
            errors.iter().for_each(|error| eprintln!("error: {error}\n"));
            eprintln!("{name} was not migrated: {}", counted(errors.len(), "error"));
            return Ok(ExitCode::FAILURE);
        }
        outcome => outcome?,
    };
    if args.write && migration.merged {
        bail!(
            "nothing was written: a keyword to change is in another project's file, or in a form that \
             cannot be edited in place. Without --write, the merged configuration is printed"
        );
    }
    for (path, text) in &migration.files {
        if args.write {
            overwrite(&folder.join(path), text).with_context(|| format!("cannot write {path}"))?;
            eprintln!("Wrote {path}");
        } else {
            print(text)?;
        }
    }
    eprint!("{}", report(&migration));
    Ok(ExitCode::SUCCESS)
}

/// Keeps the line ends and the permissions, and never leaves half a file.
fn overwrite(path: &Path, text: &str) -> Result<()> {
    let path = path.canonicalize()?;
    let uses_crlf = fs::read(&path)?.contains(&b'\r');
    let mut new = tempfile::NamedTempFile::new_in(path.parent().context("it has no folder")?)?;
    new.write_all(text.replace('\n', if uses_crlf { "\r\n" } else { "\n" }).as_bytes())?;
    new.as_file().set_permissions(fs::metadata(&path)?.permissions())?;
    new.persist(path)?;
    Ok(())
}

fn report(migration: &Migration) -> String {
    if migration.variants.is_empty() {
        return "The configuration is unified already.\n".to_owned();
    }
    let found = differences(&migration.variants);
    let mut lines = Vec::new();
    for (change, occasions) in &found.changes {
        let mut shown: Vec<_> = occasions.iter().take(OCCASIONS_SHOWN).cloned().collect();
        if occasions.len() > OCCASIONS_SHOWN {
            shown.push(format!("{} more", occasions.len() - OCCASIONS_SHOWN));
        }
        let (job, classic, unified) = (&change.job, change.classic, change.unified);
        lines.push(format!(
            "  {job}: {unified} (classic: {classic}) when {}\n",
            shown.join(", or ")
        ));
    }
    let more = "fetches the artifacts of all earlier jobs when a rule without `needs` matches";
    lines.extend(migration.fetch_more_artifacts.iter().map(|job| format!("  {job}: {more}\n")));
    lines.sort();

    let mut report = String::new();
    if migration.merged {
        report += "This is the merged configuration, with includes, templates and inputs filled in as for the\n\
                   default branch. To change local includes where they are, use --write.\n";
    }
    report += match lines.is_empty() {
        true => "No job would behave differently.\n",
        false => "These jobs would behave differently:\n",
    };
    report += &lines.concat();
    if found.incomplete {
        report +=
            "The pipeline is too large to try the failure of every job, so there may be more.\n";
    }
    report
}
