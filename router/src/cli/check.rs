//! `ci-router check`: the settings, then each upstream, with what to fix.

use std::fmt::Write;
use std::time::Duration;

use anyhow::ensure;
use ci_proto::daemon::units::format_duration;
use ci_proto::{Answer, Client, ClientError, Features, RunnerCredentials, VerifyRequest};
use futures_util::future::join_all;
use http::StatusCode;
use jiff::Timestamp;

use super::print;
use crate::config::{ModeSetting, Settings, Source, UpstreamSettings};

const PATIENCE: Duration = Duration::from_secs(15);
/// Beyond this, token expiry and rules about the time of day are noticeably off.
const TOLERATED_SKEW: Duration = Duration::from_secs(60);
/// The server lists a runner manager for each id that it sees, so all checks share one.
const SYSTEM_ID: &str = "r_routercheck0";

#[derive(clap::Args)]
pub(super) struct Args {
    #[command(flatten)]
    source: Source,
    /// Check the file alone: contact no server, and read no secret or certificate that it names
    #[arg(long)]
    offline: bool,
}

enum Finding {
    Fine(String),
    Warning(String),
    Problem(String),
}

pub(super) async fn run(Args { source, offline }: Args) -> anyhow::Result<()> {
    let settings = if offline { source.load_offline()? } else { source.load()? };
    print(&summary(&settings))?;
    if offline {
        return Ok(());
    }
    let mut failed = 0;
    for (upstream, findings) in
        settings.upstreams.iter().zip(join_all(settings.upstreams.iter().map(probe)).await)
    {
        let mut report = format!("\nupstream {} ({})\n", upstream.name, upstream.url);
        for finding in &findings {
            match finding {
                Finding::Fine(text) => writeln!(report, "  ok       {text}"),
                Finding::Warning(text) => writeln!(report, "  warning  {text}"),
                Finding::Problem(text) => writeln!(report, "  PROBLEM  {text}"),
            }?;
        }
        print(&report)?;
        failed +=
            usize::from(findings.iter().any(|finding| matches!(finding, Finding::Problem(_))));
    }
    ensure!(failed == 0, "{failed} of {} upstreams need attention", settings.upstreams.len());
    Ok(())
}

fn summary(settings: &Settings) -> String {
    let upstreams: Vec<&str> = settings.upstreams.iter().map(|upstream| &*upstream.name).collect();
    let groups: Vec<&str> = settings.runner_groups.iter().map(|group| &*group.name).collect();
    format!(
        "The settings are valid.\n  upstreams      {}\n  runner groups  {}\n  listen         {}\n  admin_listen   {}\n",
        upstreams.join(", "),
        groups.join(", "),
        settings.listen,
        settings.admin_listen,
    )
}

async fn probe(upstream: &UpstreamSettings) -> Vec<Finding> {
    let client = match crate::upstream::http_client(upstream).build() {
        Ok(http) => Client::new(http, &upstream.url).timeout(PATIENCE),
        Err(error) => {
            let error = anyhow::Error::from(error);
            return vec![Finding::Problem(format!(
                "certificate: {error:#}. Check ca_file and the system's CAs."
            ))];
        }
    };
    let mut request = VerifyRequest::new(upstream.token.clone());
    request.system_id = Some(SYSTEM_ID.to_owned());
    request.info.name = Some("ci-router".to_owned());
    request.info.features = Features::default().with(Features::CANCEL_GRACEFULLY);
    match client.verify(&request).await {
        Err(error) => vec![Finding::Problem(explain_silence(&error))],
        Ok(answer) => {
            let mut findings = match explain_refusal(&answer) {
                Some(problem) => vec![Finding::Problem(problem)],
                None => vec![token(&answer), mode(upstream, &answer)],
            };
            findings.extend(answer.date().map(|date| clock(date, Timestamp::now())));
            findings
        }
    }
}

/// The TLS and DNS libraries' errors reach us only as text.
fn explain_silence(error: &ClientError) -> String {
    let cause = error.to_string();
    let mentions = |words: &[&str]| words.iter().any(|word| cause.contains(word));
    let (subject, advice) = if mentions(&["UnknownIssuer"]) {
        ("certificate", "Set ca_file to the certificate of the CA that signed the server's.")
    } else if mentions(&["not valid for name", "NotValidForName"]) {
        ("certificate", "Use a host name that the certificate lists.")
    } else if mentions(&["expired", "Expired", "not valid yet", "NotValidYet"]) {
        ("certificate", "Renew it, or correct this machine's clock.")
    } else if mentions(&["certificate"]) {
        (
            "certificate",
            "The server needs a certificate signed by the system's CAs or by the one in ca_file.",
        )
    } else if mentions(&["corrupt message"]) {
        ("address", "That port does not speak TLS; try http://.")
    } else if mentions(&["lookup"]) {
        ("address", "Check the host name and this machine's DNS, or set HTTPS_PROXY.")
    } else if error.is_timeout() {
        ("address", "A firewall may be dropping the traffic; check HTTPS_PROXY and NO_PROXY too.")
    } else {
        ("address", "Check the scheme, host and port, and HTTPS_PROXY and NO_PROXY.")
    };
    format!("{subject}: {cause}. {advice}")
}

fn explain_refusal(answer: &Answer) -> Option<String> {
    let status = answer.status();
    let is_json = answer.json::<serde_json::Value>().is_ok();
    Some(match status {
        StatusCode::OK if is_json => return None,
        StatusCode::FORBIDDEN if is_json => {
            "token: the server refuses it. Use a runner's authentication token (glrt-...), not a registration or \
             personal token. If it expired or a router has rotated it, reset it on the server."
                .to_owned()
        }
        StatusCode::UNPROCESSABLE_ENTITY => "token: its runner has lost its group or project. Create another.".to_owned(),
        _ if status.is_redirection() => {
            format!("address: the server redirects to {}. Set url to the final address.", redirect_target(answer))
        }
        _ if status.is_server_error() || status == StatusCode::TOO_MANY_REQUESTS => {
            format!("server: it answered {status}. Try again when it has recovered.")
        }
        _ => format!(
            "address: the answer ({status}) is not from the runner API. Set url to the server's front page, with its \
             path prefix if it has one, and let /api/v4 past any sign-in proxy."
        ),
    })
}

fn redirect_target(answer: &Answer) -> &str {
    let location =
        answer.headers().get(http::header::LOCATION).and_then(|value| value.to_str().ok());
    let without_query = location.and_then(|location| location.split('?').next());
    without_query
        .map_or("another address", |location| location.trim_end_matches("/api/v4/runners/verify"))
}

fn token(answer: &Answer) -> Finding {
    Finding::Fine(match answer.json::<RunnerCredentials>() {
        Ok(RunnerCredentials { id, token_expires_at: Some(expiry), .. }) => {
            format!(
                "token: runner {id}; it expires at {expiry}, and a running router renews it before then"
            )
        }
        Ok(RunnerCredentials { id, .. }) => format!("token: runner {id}"),
        Err(_) => "token: accepted".to_owned(),
    })
}

fn mode(upstream: &UpstreamSettings, answer: &Answer) -> Finding {
    match (upstream.mode, answer.two_phase_commit()) {
        (ModeSetting::Immediate, true) => Finding::Warning(
            "mode: the server has two-phase commit, which \"immediate\" leaves unused".to_owned(),
        ),
        (_, true) => {
            Finding::Fine("mode: two-phase commit; a held job's clock does not run".to_owned())
        }
        (ModeSetting::TwoPhase, false) => Finding::Warning(
            "mode: the server does not announce two-phase commit; \"auto\" is safer".to_owned(),
        ),
        (_, false) if upstream.lookahead.is_some_and(|lookahead| lookahead > 0) => {
            Finding::Warning(
                "mode: a stock server; jobs held for lookahead spend their timeout".to_owned(),
            )
        }
        (_, false) => Finding::Fine(
            "mode: a stock server; jobs are claimed only for waiting runners".to_owned(),
        ),
    }
}

fn clock(server: Timestamp, here: Timestamp) -> Finding {
    let skew = Duration::from_secs(here.as_second().abs_diff(server.as_second()));
    if skew <= TOLERATED_SKEW {
        return Finding::Fine("clock: agrees with the server's".to_owned());
    }
    let direction = if here > server { "ahead of" } else { "behind" };
    let skew = format_duration(Duration::from_mins((skew.as_secs() + 30) / 60));
    Finding::Problem(format!(
        "clock: this machine is {skew} {direction} the server. Turn on NTP on both."
    ))
}
