use std::fmt;

use serde::{Deserialize, Serialize};

/// The cost of sending over a link, from 1 to 16,777,215.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash, Serialize, Deserialize)]
#[serde(try_from = "i64", into = "u32")]
pub struct Metric(u32);

/// A number that is no [`Metric`].
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("metric {0} is out of range; use 1 to 16777215")]
pub struct MetricError(i64);

impl Metric {
    /// The metric of a link that has none configured.
    pub const DEFAULT: Self = Self(10);
    /// The highest metric.
    pub const MAX: Self = Self(0xff_ffff);

    /// The metric nearest to `value`.
    pub fn saturating(value: u64) -> Self {
        Self(value.clamp(1, Self::MAX.0.into()) as u32)
    }

    /// The number.
    pub fn get(self) -> u32 {
        self.0
    }
}

impl TryFrom<i64> for Metric {
    type Error = MetricError;

    fn try_from(value: i64) -> Result<Self, MetricError> {
        if (1..=Self::MAX.0.into()).contains(&value) {
            Ok(Self(value as u32))
        } else {
            Err(MetricError(value))
        }
    }
}

impl From<Metric> for u32 {
    fn from(metric: Metric) -> u32 {
        metric.0
    }
}

impl fmt::Display for Metric {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}
