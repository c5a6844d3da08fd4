//! Runs the learner of other programs' routes, for as long as the config has a `[[learn]]`.

use weft_core::config::Config;
use weft_fib::{FibError, LearnRules, Learner, Learnt};
use weft_proto::{Prefix, Set};

use super::inbox::Inbox;

/// Replaces any earlier learner, whose news no longer reaches `inbox`. `previous` is what that one had learnt.
pub(super) fn start(
    config: &Config,
    previous: Set<Prefix>,
    inbox: &Inbox,
) -> Result<Option<Learner>, FibError> {
    let (rules, report) = (config.learn_rules(), inbox.for_learner());
    if rules.is_empty() {
        report(Learnt { is_whole: true, ..Learnt::default() });
        return Ok(None);
    }
    let attributes = config.learnt_attributes();
    let admits = Box::new(move |rule, prefix| attributes(rule, prefix).is_some());
    Learner::start(LearnRules { rules, admits, own_protocol: config.fib().protocol }, previous, report)
        .map(Some)
}
