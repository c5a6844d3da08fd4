//! Sends the log where the config says.

use std::{
    io::{self, IsTerminal},
    os::{fd::AsFd, unix::fs::MetadataExt},
};

use tracing::{Event, Level, Subscriber, level_filters::LevelFilter};
use tracing_subscriber::{
    Layer,
    filter::Targets,
    fmt::{self, FmtContext, FormatEvent, FormatFields, format::Writer},
    layer::SubscriberExt,
    registry::LookupSpan,
};

use weft_core::config::{Config, LogFormat, LogLevel};

pub(super) fn start(config: &Config) {
    let level = match config.log.level {
        LogLevel::Error => LevelFilter::ERROR,
        LogLevel::Warn => LevelFilter::WARN,
        LogLevel::Info => LevelFilter::INFO,
        LogLevel::Debug => LevelFilter::DEBUG,
    };
    let journal =
        (config.log.format == LogFormat::Journald).then(tracing_journald::layer).and_then(Result::ok);
    // A full disk or a closed pipe loses log lines, and must not end the agent.
    let plain = fmt::layer().log_internal_errors(false).with_writer(io::stderr).with_target(false);
    let sink = match (journal, config.log.format) {
        (Some(journal), _) => journal.with_field_prefix(None).boxed(),
        (None, LogFormat::Json) => plain.json().flatten_event(true).boxed(),
        (None, LogFormat::Auto) if stderr_is_the_journal() => {
            plain.with_ansi(false).event_format(JournalLine).boxed()
        }
        (None, _) => {
            plain.with_ansi(io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none()).boxed()
        }
    };
    // Libraries log what strangers send them, at any rate. The agent counts that, and reports it itself.
    let filter = Targets::new().with_target("weft", level);
    drop(tracing::subscriber::set_global_default(tracing_subscriber::registry().with(sink).with(filter)));
}

/// A line with its priority in the form that the journal reads. `journalctl` shows only an entry's message, so
/// values that are fields of their own, such as which neighbour was lost, would not be seen.
struct JournalLine;

impl<S, N> FormatEvent<S, N> for JournalLine
where
    S: Subscriber + for<'a> LookupSpan<'a>,
    N: for<'a> FormatFields<'a> + 'static,
{
    fn format_event(
        &self,
        context: &FmtContext<'_, S, N>,
        mut line: Writer<'_>,
        event: &Event<'_>,
    ) -> std::fmt::Result {
        let priority = match *event.metadata().level() {
            Level::ERROR => libc::LOG_ERR,
            Level::WARN => libc::LOG_WARNING,
            Level::INFO => libc::LOG_INFO,
            _ => libc::LOG_DEBUG,
        };
        write!(line, "<{priority}>")?;
        context.format_fields(line.by_ref(), event)?;
        writeln!(line)
    }
}

/// systemd names the journal's socket by device and inode, since a child may inherit the variable alone.
fn stderr_is_the_journal() -> bool {
    let metadata =
        io::stderr().as_fd().try_clone_to_owned().and_then(|fd| std::fs::File::from(fd).metadata());
    metadata.is_ok_and(|stderr| {
        std::env::var("JOURNAL_STREAM") == Ok(format!("{}:{}", stderr.dev(), stderr.ino()))
    })
}
