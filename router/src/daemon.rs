//! `ci-router run`: starts the parts, reloads on SIGHUP, and drains on SIGTERM.

use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, bail};
use ci_proto::daemon::{self, Server, Signal, Signals, Tls};
use tokio::task::{JoinSet, spawn_blocking};
use tokio::time::timeout;
use tokio_util::sync::CancellationToken;

use crate::config::{Settings, Source};
use crate::policy::PolicyFactory;
use crate::shared::Shared;
use crate::store::Store;
use crate::{admin, downstream, engine};

const ADMIN_CONNECTIONS: usize = 256;
const RESIGN_TIMEOUT: Duration = Duration::from_secs(5);

pub(crate) async fn run(source: Source, policy: Option<PolicyFactory>) -> Result<()> {
    let mut signals = Signals::new()?;
    let loading = source.clone();
    let settings = Arc::new(spawn_blocking(move || loading.load()).await??);
    daemon::raise_descriptor_limit(settings.limits.max_connections);
    let store = tokio::select! {
        store = Store::open(settings.clone()) => store?,
        () = stop_signal(&mut signals) => return Ok(()),
    };
    let (router, tls) = spawn_blocking(move || {
        let tls = settings
            .tls
            .as_ref()
            .map(|tls| Tls::load(&tls.cert_file, &tls.key_file))
            .transpose()?;
        anyhow::Ok((Arc::new(Shared::new(settings, policy, store)?), tls))
    })
    .await??;

    let stop_listening = CancellationToken::new();
    let listeners = listen(&router, &source, tls.clone(), &stop_listening)?;
    let mut engine = tokio::spawn(engine::run(router.clone()));
    loop {
        tokio::select! {
            signal = signals.next() => match signal {
                Signal::Reload => reload(&router, &source, tls.clone()).await,
                Signal::Stop => break,
            },
            // A router that serves but no longer dispatches would look healthy for ever.
            ended = &mut engine => bail!("the dispatcher stopped: {ended:?}"),
        }
    }

    let shut_down = async {
        drain(&router).await;
        stop_listening.cancel();
        listeners.join_all().await;
        router.closed.cancel();
        drop(timeout(RESIGN_TIMEOUT, engine).await);
    };
    tokio::select! {
        () = shut_down => tracing::info!("stopped"),
        () = stop_signal(&mut signals) => tracing::warn!("told to stop again; stopping at once"),
    }
    Ok(())
}

async fn stop_signal(signals: &mut Signals) {
    while !matches!(signals.next().await, Signal::Stop) {}
}

fn listen(
    router: &Arc<Shared>,
    source: &Source,
    tls: Option<Tls>,
    stop: &CancellationToken,
) -> Result<JoinSet<()>> {
    let settings = router.settings();
    let mut listeners = JoinSet::new();
    let mut server =
        Server::bind(settings.listen)?.max_connections(settings.limits.max_connections);
    if let Some(tls) = tls {
        server = server.tls(tls);
    }
    match Server::bind(settings.admin_listen) {
        Ok(admin) => {
            tracing::info!(address = %admin.address(), "admin listening");
            listeners.spawn(
                admin
                    .max_connections(ADMIN_CONNECTIONS)
                    .serve_routes(admin::routes(router.clone()), stop.clone()),
            );
        }
        Err(error) if source.admin_is_optional() => {
            tracing::warn!("going on without the dashboard and admin API: {error}")
        }
        Err(error) => return Err(error).context("cannot open admin_listen"),
    }
    tracing::info!(address = %server.address(), "listening");
    let router = router.clone();
    listeners.spawn(
        server.serve(move |request| downstream::serve(router.clone(), request), stop.clone()),
    );
    Ok(listeners)
}

async fn drain(router: &Shared) {
    tracing::info!("draining");
    router.unrecorded.close();
    router.stopping.cancel();
    let drained = async {
        router.drained.cancelled().await;
        router.unrecorded.wait().await;
    };
    if timeout(router.settings().dispatch.shutdown_timeout, drained).await.is_err() {
        tracing::warn!(
            claims = router.unrecorded.len(),
            "shutdown_timeout is over; what is stored waits for the next start"
        );
    }
}

async fn reload(router: &Arc<Shared>, source: &Source, tls: Option<Tls>) {
    let (router, source) = (router.clone(), source.clone());
    let reloaded = spawn_blocking(move || {
        let settings = source.load()?;
        if let Some(key) = needs_restart(&router.settings(), &settings) {
            bail!("{key} can only be changed by a restart");
        }
        tls.as_ref().map(Tls::reload).transpose()?;
        router.reconfigure(settings)
    });
    match reloaded.await.map_err(anyhow::Error::from).flatten() {
        Ok(()) => tracing::info!(target: "audit", "settings reloaded"),
        Err(error) => {
            tracing::error!("reload refused, and the old settings stay in force: {error:#}")
        }
    }
}

fn needs_restart(old: &Settings, new: &Settings) -> Option<&'static str> {
    let changes = [
        ("listen", old.listen != new.listen),
        ("admin_listen", old.admin_listen != new.admin_listen),
        ("data_dir", old.data_dir != new.data_dir),
        ("the place of the TLS files", old.tls != new.tls),
        ("the Redis settings", old.redis != new.redis),
        ("the secret key", old.secret_key != new.secret_key),
        ("limits.max_connections", old.limits.max_connections != new.limits.max_connections),
    ];
    changes.into_iter().find_map(|(key, changed)| changed.then_some(key))
}
