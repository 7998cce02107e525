//! What every part of a running router shares.

use std::collections::HashMap;
use std::sync::Arc;

use anyhow::{Context, Result};
use arc_swap::ArcSwap;
use tokio::sync::watch;
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;

use crate::admin::Metrics;
use crate::admission::Admission;
use crate::config::Settings;
use crate::dispatch::Event;
use crate::downstream::{FeatureSets, RecentGrants};
use crate::egress::Egress;
use crate::engine::Engine;
use crate::policy::PolicyFactory;
use crate::simulate::Recorder;
use crate::store::Store;
use crate::upstream::Link;

pub(crate) struct Shared {
    settings: watch::Sender<Arc<Settings>>,
    derived: ArcSwap<Derived>,
    pub policy: Option<PolicyFactory>,
    pub store: Store,
    pub engine: Engine,
    pub egress: Egress,
    pub metrics: Metrics,
    recorder: Recorder,
    pub grants: RecentGrants,
    pub feature_sets: FeatureSets,
    /// Claims and token rotations whose outcome is not stored yet.
    pub unrecorded: TaskTracker,
    /// The steps of a shutdown, in order: told to stop, done leading, done serving.
    pub stopping: CancellationToken,
    pub drained: CancellationToken,
    pub closed: CancellationToken,
}

/// What is built from the settings, and can fail to be.
struct Derived {
    /// An upstream that a reload removes keeps its link, for the sake of its remaining jobs.
    links: HashMap<Arc<str>, Arc<Link>>,
    admission: Arc<Admission>,
}

impl Derived {
    fn new(settings: &Settings, mut links: HashMap<Arc<str>, Arc<Link>>) -> Result<Derived> {
        for upstream in &settings.upstreams {
            if links.get(&upstream.name).is_none_or(|link| link.settings != *upstream) {
                let link = Link::new(upstream)
                    .with_context(|| format!("cannot use the upstream `{}`", upstream.name))?;
                links.insert(upstream.name.clone(), Arc::new(link));
            }
        }
        Ok(Derived { links, admission: Arc::new(Admission::new(settings)?) })
    }
}

impl Shared {
    /// Blocks while it reads the system's certificates.
    pub fn new(
        settings: Arc<Settings>,
        policy: Option<PolicyFactory>,
        store: Store,
    ) -> Result<Shared> {
        Ok(Shared {
            derived: ArcSwap::from_pointee(Derived::new(&settings, HashMap::new())?),
            settings: watch::Sender::new(settings),
            policy,
            engine: Engine::new(&store),
            egress: Egress::new(store.sealer()),
            store,
            metrics: Metrics::new(),
            recorder: Recorder::default(),
            grants: RecentGrants::default(),
            feature_sets: FeatureSets::default(),
            unrecorded: TaskTracker::new(),
            stopping: CancellationToken::new(),
            drained: CancellationToken::new(),
            closed: CancellationToken::new(),
        })
    }

    /// Changes everything or nothing. Blocks like [`Self::new`].
    pub fn reconfigure(&self, settings: Settings) -> Result<()> {
        self.derived.store(Arc::new(Derived::new(&settings, self.derived.load().links.clone())?));
        self.settings.send_replace(Arc::new(settings));
        Ok(())
    }

    pub fn settings(&self) -> Arc<Settings> {
        self.settings.borrow().clone()
    }

    pub fn settings_changes(&self) -> watch::Receiver<Arc<Settings>> {
        self.settings.subscribe()
    }

    pub fn link(&self, upstream: &str) -> Option<Arc<Link>> {
        self.derived.load().links.get(upstream).cloned()
    }

    pub fn admission(&self) -> Arc<Admission> {
        self.derived.load().admission.clone()
    }

    pub fn observe(&self, event: &Event) {
        self.metrics.record(event);
        self.recorder.record(event, &self.settings.borrow().scheduling);
    }

    pub fn is_leader(&self) -> bool {
        self.engine.is_leader()
    }

    /// An upstream's outage does not count: the router is then needed most.
    pub fn is_ready(&self) -> bool {
        self.engine.has_store() && !self.stopping.is_cancelled()
    }
}
