//! Changes to what the operator wants: run-time intent, applied statics and the config. Each is all or nothing.

use std::{
    path::PathBuf,
    sync::Arc,
    time::{Duration, Instant},
};

use tokio::task::spawn_blocking;
use weft_fib::{ApplyMode, Fib, FibError, Netlink, RouteState, Statics, TxnRecord};
use weft_proto::Prefix;
use weft_spark::Command;

use super::{Handle, host, lease_file::LeaseFile, probes, vrf};
use crate::{Error, ErrorKind, state_dir::StateDir, trust::Credentials};
use weft_core::{config::Config, intent::Intent, route::Drain, statics};

/// How soon an advertisement follows a static route that comes or goes with no link changing.
const STATICS_INTERVAL: Duration = Duration::from_secs(1);

pub(super) struct Settings {
    pub(super) path: PathBuf,
    pub(super) config: Arc<Config>,
    pub(super) intent: Intent,
    pub(super) state: Arc<StateDir>,
    pub(super) leases: LeaseFile,
    pub(super) _vrf_claim: Option<std::os::unix::net::UnixDatagram>,
}

impl Settings {
    /// The static routes and addresses in force.
    pub(super) fn statics(&self) -> Statics {
        statics::merge(self.config.statics(), &self.intent.statics)
    }
}

/// The static routes to advertise that the kernel has. `None` if none is to be advertised.
pub(super) fn advertised_statics(fib: &mut Fib<Netlink>, now: Instant) -> Option<Vec<Prefix>> {
    fib.handle_kernel_events(now);
    let mut wanted =
        fib.statics().routes.iter().filter(|route| route.advertise).map(|route| route.prefix).peekable();
    wanted.peek()?;
    Some(wanted.filter(|&prefix| fib.static_state(prefix) == Some(RouteState::Installed)).collect())
}

/// Says by its name whether `config` has a use for an interface.
pub(super) fn interface_filter(config: Arc<Config>) -> impl Fn(&str) -> bool + Send + Sync {
    move |name| config.uses_interface(name)
}

/// A client that hangs up must not leave a change half made.
async fn to_the_end<T: Send + 'static>(
    change: impl Future<Output = Result<T, Error>> + Send + 'static,
) -> Result<T, Error> {
    tokio::spawn(change).await.map_err(|_| Error::exiting())?
}

impl Handle {
    /// Changes the intent, first on disk and then in the node.
    pub(crate) async fn edit_intent<T: Send + 'static>(
        &self,
        edit: impl FnOnce(&mut Intent) -> Result<T, Error> + Send + 'static,
    ) -> Result<T, Error> {
        let this = self.clone();
        to_the_end(async move {
            let mut settings = this.0.settings.lock().await;
            let mut intent = settings.intent.clone();
            intent.leases.expire(Instant::now());
            let answer = edit(&mut intent)?;
            intent.links.retain(|_, link| *link != Default::default());
            intent.sources.retain(|_, table| !table.is_empty());
            this.commit(&mut settings, intent).await.map(|()| answer)
        })
        .await
    }

    async fn commit(&self, settings: &mut Settings, intent: Intent) -> Result<(), Error> {
        let (state, saved) = (settings.state.clone(), intent.clone());
        let old_leases = Some(settings.intent.leases.clone()).filter(|old| *old != intent.leases);
        let is_only_leases = old_leases.is_some() && intent.is_stored_like(&settings.intent);
        let lease_file = settings.leases.clone();
        let write = move || {
            let Some(old_leases) = old_leases else { return state.save_intent(&saved) };
            lease_file.save(&saved.leases)?;
            if is_only_leases {
                Ok(())
            } else {
                state.save_intent(&saved).inspect_err(|_| drop(lease_file.save(&old_leases)))
            }
        };
        let written = spawn_blocking(write).await.map_err(|_| Error::exiting())?;
        written.map_err(|error| Error::system(error.context("nothing was changed")))?;
        if let (Drain::None, Ok(mut notice)) = (intent.drain, self.0.notice.lock()) {
            *notice = None;
        }
        settings.intent = intent.clone();
        // If the agent is exiting, its next start takes the change from the disk.
        self.engine(|engine, _| engine.node.set_intent(intent)).await.or(Ok(()))
    }

    async fn write_statics(&self, all: Statics, mode: ApplyMode) -> Result<TxnRecord, Error> {
        // What is written after `weft stop` has cleared the kernel would stay there.
        self.ask(|node, _| if node.is_leaving() { Err(Error::exiting()) } else { Ok(()) }).await?;
        let written = self.fib(move |fib, now| (fib.set_statics(all, mode, now), fib.statics().clone()));
        let (record, in_force) = written.await?;
        // If the agent is exiting, there is nothing more to probe.
        _ = self.engine(move |engine, _| engine.probes.set_gateways(&in_force)).await;
        self.0.statics_changed.notify_one();
        record.map_err(|error| match error {
            FibError::Static(_) => Error::invalid(error),
            FibError::Reverted(_) => ErrorKind::Refused.because(error),
            _ => Error::system(error),
        })
    }

    /// Replaces the applied statics.
    pub(crate) async fn apply(&self, applied: Statics, dry_run: bool) -> Result<TxnRecord, Error> {
        let this = self.clone();
        applied.validate().map_err(Error::invalid)?;
        to_the_end(async move {
            let mut settings = this.0.settings.lock().await;
            probes::check(&settings.config, &applied)?;
            let mode = if dry_run { ApplyMode::DryRun } else { ApplyMode::AllOrNothing };
            let record =
                this.write_statics(statics::merge(settings.config.statics(), &applied), mode).await?;
            let intent = Intent { statics: applied, ..settings.intent.clone() };
            if !dry_run && let Err(error) = this.commit(&mut settings, intent).await {
                this.write_statics(settings.statics(), ApplyMode::BestEffort).await?;
                return Err(error);
            }
            Ok(record)
        })
        .await
    }

    /// The names in the config that match nothing.
    pub(crate) async fn unmatched(&self) -> Result<Vec<String>, Error> {
        let (config, heard) = (self.ask(|node, _| Ok(node.config().clone())).await?, self.spark().await?);
        let checked = spawn_blocking(move || {
            host::unmatched(
                &config,
                &Vec::from_iter(heard.neighbors.iter().map(|it| it.neighbor.id.node.as_str())),
            )
        });
        checked.await.map_err(Error::system)
    }

    /// Reads the config and the keys again, and returns what looks wrong in it.
    pub(crate) async fn reload(&self) -> Result<Vec<String>, Error> {
        let this = self.clone();
        to_the_end(async move {
            let reloaded = this.try_reload().await;
            match &reloaded {
                Ok(()) => tracing::info!("the config is reloaded"),
                Err(error) => tracing::error!("the config is not reloaded: {error}"),
            }
            reloaded?;
            let warnings = this.unmatched().await?;
            warnings.iter().for_each(|warning| tracing::warn!("{warning}"));
            Ok(warnings)
        })
        .await
    }

    async fn try_reload(&self) -> Result<(), Error> {
        let mut settings = self.0.settings.lock().await;
        let path = settings.path.clone();
        let read = spawn_blocking(move || {
            let config = vrf::resolve(crate::files::load_config(&path)?)?;
            Credentials::load(&config).map(|credentials| (Arc::new(config), credentials))
        });
        let read = read.await.map_err(|_| Error::exiting())?;
        let (config, credentials) = read.map_err(|error| Error::invalid(format!("{error:#}")))?;
        let fixed = settings.config.needs_restart(&config);
        if !fixed.is_empty() {
            let names = fixed.join("`, `");
            return Err(Error::invalid(format!(
                "a change to `{names}` needs a restart, so nothing was applied"
            )));
        }
        probes::check(&config, &config.statics())?;
        if config.statics() != settings.config.statics() {
            self.write_statics(
                statics::merge(config.statics(), &settings.intent.statics),
                ApplyMode::AllOrNothing,
            )
            .await?;
        }
        settings.config = config.clone();
        self.0.spark.send(vec![Command::Reconfigure(credentials.spark, config.spark.timers())]);
        let applied = self.engine(move |engine, now| {
            engine.transport.set_trust(&credentials.tls).and(engine.reconfigure(config, now))
        });
        applied.await?.map_err(Error::system)
    }

    /// Advertises a static route for just as long as the kernel has it.
    pub(super) async fn follow_statics(self) -> Result<(), Error> {
        loop {
            let installed = self.fib(advertised_statics).await?;
            let wanted = installed.is_some();
            self.engine(|engine, _| engine.set_statics(installed)).await?;
            tokio::select! {
                () = self.0.statics_changed.notified() => {}
                () = tokio::time::sleep(STATICS_INTERVAL), if wanted => {}
            }
        }
    }
}
