//! Included files that come from outside any repository: URLs, and the operator's templates.

mod address;
mod remote;

use std::fs::File;
use std::io::{self, Read};
use std::path::{Component, Path, PathBuf};
use std::sync::Arc;
use std::time::{Duration, Instant};

use self::remote::Fetcher;
use crate::ci_config::{FileError, MAX_FILE_BYTES, MAX_INCLUDE_SECONDS};

#[derive(Debug, Clone, Default, clap::Args)]
#[command(next_help_heading = "Includes")]
pub struct IncludeSettings {
    /// The folder that `include:template` reads from
    #[arg(long, env = "CI_COORDINATOR_TEMPLATES_DIR", value_name = "DIR")]
    pub templates_dir: Option<PathBuf>,
    /// Let `include:remote` reach private addresses: of these hosts (HOST or HOST:PORT), or of any
    #[arg(
        long,
        env = "CI_COORDINATOR_ALLOW_PRIVATE_INCLUDES",
        value_name = "HOSTS",
        value_delimiter = ',',
        num_args = 0..=1,
        require_equals = true,
        default_missing_value = "true"
    )]
    pub allow_private_includes: Vec<String>,
}

/// The methods block, so call them outside the runtime's worker threads.
#[derive(Clone)]
pub struct ExternalIncludes {
    templates_dir: Option<PathBuf>,
    fetcher: Arc<Fetcher>,
    /// Shared by all fetches of a compilation. Without one, each fetch has the whole time.
    deadline: Option<Instant>,
}

impl ExternalIncludes {
    pub fn new(settings: &IncludeSettings) -> Self {
        let fetcher = Arc::new(Fetcher::new(settings.allow_private_includes.clone()));
        Self { templates_dir: settings.templates_dir.clone(), fetcher, deadline: None }
    }

    /// A copy for one compilation, whose time starts now.
    pub fn begin(&self) -> Self {
        Self { deadline: Some(deadline()), ..self.clone() }
    }

    pub fn out_of_time(&self) -> bool {
        self.deadline.is_some_and(|deadline| Instant::now() >= deadline)
    }

    pub fn remote(&self, url: &str) -> Result<Vec<u8>, FileError> {
        let deadline = self.deadline.unwrap_or_else(deadline);
        let fetch = async {
            let timely = tokio::time::timeout_at(deadline.into(), self.fetcher.get(url)).await;
            timely.unwrap_or_else(|_| Err(format!("no answer within {MAX_INCLUDE_SECONDS} s")))
        };
        let fetched = match tokio::runtime::Handle::try_current() {
            Ok(runtime) => runtime.block_on(fetch),
            Err(_) => match tokio::runtime::Builder::new_current_thread().enable_all().build() {
                Ok(runtime) => runtime.block_on(fetch),
                Err(error) => Err(error.to_string()),
            },
        };
        fetched.map_err(FileError::Failed)
    }

    pub fn template(&self, name: &str) -> Result<Vec<u8>, FileError> {
        let advice = "templates come from the folder that `--templates-dir` names, and none is set";
        let folder =
            self.templates_dir.as_ref().ok_or(FileError::Unavailable(advice.to_owned()))?;
        read_below(folder, name)
    }
}

fn deadline() -> Instant {
    Instant::now() + Duration::from_secs(MAX_INCLUDE_SECONDS)
}

/// Reads an ordinary file by a relative path that does not leave the folder.
pub fn read_below(folder: &Path, path: &str) -> Result<Vec<u8>, FileError> {
    let stays = Path::new(path).components().all(|part| matches!(part, Component::Normal(_)));
    let path = Some(folder.join(path)).filter(|path| stays && path.is_file());
    let content = File::open(path.ok_or(FileError::NotFound)?).and_then(read_bounded);
    content.map_err(|error| FileError::Failed(error.to_string()))
}

/// Reads one byte past the limit at most, which is enough for the compiler to refuse the file.
pub fn read_bounded(source: impl Read) -> io::Result<Vec<u8>> {
    let mut content = Vec::new();
    source.take(MAX_FILE_BYTES as u64 + 1).read_to_end(&mut content)?;
    Ok(content)
}

#[cfg(test)]
mod tests;
