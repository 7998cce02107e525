//! The commands that steer a running router through its admin API.

mod client;
mod render;

use std::time::Duration;

use anyhow::Result;
use clap::{Args, Subcommand};
use serde::de::DeserializeOwned;
use serde_json::Value;

use self::client::{Address, Client};
use super::api::{StatusAnswer, Target};
use crate::dispatch::{Explained, JobName, QueueFilter, State, Status};

const DRAIN_CHECK_INTERVAL: Duration = Duration::from_secs(1);

#[derive(Subcommand)]
pub(crate) enum AdminCommand {
    /// Show the upstreams, runner groups and shares, and any limit that blocks
    #[command(
        after_help = "Examples:\n  ci-router status\n  ci-router status --config router.toml --json"
    )]
    Status(Common),
    /// List the waiting jobs, each with its reason
    #[command(
        after_help = "Examples:\n  ci-router queue --share team-a\n  ci-router queue --state running"
    )]
    Queue {
        /// Which jobs to list
        #[arg(long, value_enum, default_value = "waiting")]
        state: State,
        /// Only this share and those below it
        #[arg(long, value_name = "PATH")]
        share: Option<String>,
        /// Only jobs with this id, or this text in their name, project or ref
        #[arg(long, value_name = "TEXT")]
        search: Option<String>,
        /// How many to list, at most 1000
        #[arg(long, value_name = "N", default_value_t = 50)]
        limit: usize,
        /// How many to skip
        #[arg(long, value_name = "N", default_value_t = 0)]
        offset: usize,
        #[command(flatten)]
        common: Common,
    },
    /// Say why a job waits, which rules matched, and where its share stands
    #[command(after_help = "Examples:\n  ci-router explain 4711\n  ci-router explain main:4711")]
    Explain(OneJob),
    /// Move a waiting job ahead of all others
    #[command(after_help = "Example:\n  ci-router bump 4711")]
    Bump(OneJob),
    /// Start no more jobs: at all, of a share, or of an upstream
    #[command(after_help = "Examples:\n  ci-router pause\n  ci-router pause --share team-a/bots")]
    Pause {
        /// Only this share and those below it
        #[arg(long, value_name = "PATH", group = "target")]
        share: Option<String>,
        /// Only this upstream
        #[arg(long, value_name = "NAME", group = "target")]
        upstream: Option<String>,
        #[command(flatten)]
        common: Common,
    },
    /// Give a runner group or a host no more jobs
    #[command(
        after_help = "Examples:\n  ci-router drain --group on-prem\n  ci-router drain --host s_c2d22f638c25 --wait"
    )]
    #[command(group = clap::ArgGroup::new("target").required(true))]
    Drain {
        /// A runner group
        #[arg(long, value_name = "NAME", group = "target")]
        group: Option<String>,
        /// One runner process, by its system_id
        #[arg(long, value_name = "ID", group = "target")]
        host: Option<String>,
        /// Return only when its last job has ended
        #[arg(long)]
        wait: bool,
        #[command(flatten)]
        common: Common,
    },
    /// Undo a pause or a drain
    #[command(
        after_help = "Examples:\n  ci-router resume\n  ci-router resume --group on-prem\n  ci-router resume --all"
    )]
    Resume {
        /// A paused share
        #[arg(long, value_name = "PATH", group = "target")]
        share: Option<String>,
        /// A paused upstream
        #[arg(long, value_name = "NAME", group = "target")]
        upstream: Option<String>,
        /// A drained runner group
        #[arg(long, value_name = "NAME", group = "target")]
        group: Option<String>,
        /// A drained host
        #[arg(long, value_name = "ID", group = "target")]
        host: Option<String>,
        /// Every pause and drain
        #[arg(long, group = "target")]
        all: bool,
        #[command(flatten)]
        common: Common,
    },
}

#[derive(Args)]
pub(crate) struct OneJob {
    /// The job's id, or UPSTREAM:ID if several upstreams have that id
    job: JobName,
    #[command(flatten)]
    common: Common,
}

#[derive(Args)]
pub(crate) struct Common {
    /// Print the admin API's JSON
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    address: Address,
}

impl AdminCommand {
    /// Returns what to print.
    pub async fn run(self) -> Result<String> {
        match self {
            Self::Status(common) => {
                common.show(common.client()?.get(&["status"], &()).await?, render::status)
            }
            Self::Queue { state, share, search, limit, offset, common } => {
                let filter = QueueFilter { state, share, search, offset, limit };
                common.show(common.client()?.get(&["queue"], &filter).await?, |queue| {
                    render::queue(queue, &filter)
                })
            }
            Self::Explain(OneJob { job, common }) => {
                let answer = common.client()?.get(&["jobs", &job.to_string()], &()).await?;
                common.show(answer, |explained: &Explained| render::lines(&explained.text))
            }
            Self::Bump(OneJob { job, common }) => {
                common.act(&["jobs", &job.to_string(), "bump"], &Target::default()).await
            }
            Self::Pause { share, upstream, common } => {
                common.act(&["pause"], &Target { share, upstream, ..Target::default() }).await
            }
            Self::Drain { group, host, wait, common } => {
                let target = Target { group, host, ..Target::default() };
                let text = common.act(&["drain"], &target).await?;
                if wait {
                    wait_until_idle(&common.client()?, &target).await?;
                }
                Ok(if wait && !common.json { text + "Its last job has ended.\n" } else { text })
            }
            Self::Resume { share, upstream, group, host, all, common } => {
                common.act(&["resume"], &Target { share, upstream, group, host, all }).await
            }
        }
    }
}

impl Common {
    fn client(&self) -> Result<Client> {
        Client::new(&self.address)
    }

    async fn act(&self, path: &[&str], target: &Target) -> Result<String> {
        self.show(self.client()?.post(path, target).await?, render::changed)
    }

    fn show<T: DeserializeOwned>(
        &self,
        answer: Value,
        render: impl FnOnce(&T) -> String,
    ) -> Result<String> {
        Ok(if self.json { format!("{answer:#}\n") } else { render(&client::decode(answer)?) })
    }
}

async fn wait_until_idle(client: &Client, target: &Target) -> Result<()> {
    loop {
        let answer: StatusAnswer = client::decode(client.get(&["status"], &()).await?)?;
        if !is_busy(&answer.status, target) {
            return Ok(());
        }
        tokio::time::sleep(DRAIN_CHECK_INTERVAL).await;
    }
}

fn is_busy(status: &Status, target: &Target) -> bool {
    status.groups.iter().any(|group| match &target.host {
        Some(name) => match group.view.hosts.iter().find(|host| *host.host == **name) {
            Some(host) => host.running > 0,
            // A long list is cut, with the hosts that are drained and busy first.
            None => {
                group.hosts_total > group.view.hosts.len()
                    && group.view.hosts.iter().all(|host| host.drained && host.running > 0)
            }
        },
        None => target.group.as_deref() == Some(&group.view.name) && group.view.running > 0,
    })
}
