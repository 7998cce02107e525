//! A single router leads whenever its journal works.

use std::sync::Arc;
use std::time::Duration;

use tokio::sync::watch;

use super::Route;
use super::term::{Mandate, Term};
use crate::shared::Shared;
use crate::store::{Journal, Writer};

const RETRY_EVERY: Duration = Duration::from_secs(1);

pub(super) async fn run(router: &Arc<Shared>, journal: &Journal) {
    let (_mandate, mandate) = watch::channel(Mandate { until: None, alone: true });
    let mut caretaker = None;
    loop {
        match Term::begin(router, Writer::Journal(journal.clone()), mandate.clone()).await {
            Ok(mut term) => {
                drop(caretaker.take());
                let Err(error) = term.run().await else { return };
                router.engine.route.send_replace(Route::StoreAway);
                tracing::error!(
                    "the journal failed; nothing is claimed or acknowledged until it works: {error:#}"
                );
                caretaker = Some(term.abandon());
            }
            Err(error) => {
                if !matches!(router.engine.route.send_replace(Route::StoreAway), Route::StoreAway) {
                    tracing::error!("the journal cannot be used: {error:#}");
                }
            }
        }
        if router.stopping.run_until_cancelled(tokio::time::sleep(RETRY_EVERY)).await.is_none() {
            return;
        }
    }
}
