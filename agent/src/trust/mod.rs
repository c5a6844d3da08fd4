//! Whom a node trusts: the keys that authenticate Spark packets and KvStore connections.

pub(crate) mod key_file;
mod tls;

use anyhow::Result;
use key_file::FabricKey;
pub(crate) use tls::{Tls, dns_name};

use weft_core::config::Config;

/// All that a node proves itself with and accepts.
pub(crate) struct Credentials {
    pub(crate) spark: weft_spark::Keys,
    pub(crate) tls: Tls,
}

impl Credentials {
    /// Reads and checks the files that `config` names.
    pub(crate) fn load(config: &Config) -> Result<Self> {
        let fabric = match &config.key_file {
            Some(path) => key_file::load(path)?,
            None if config.insecure => vec![FabricKey::PUBLIC],
            None => Vec::new(),
        };
        let spark = config.spark.key_file.as_deref().map(key_file::load).transpose()?;
        let spark = spark.as_ref().unwrap_or(&fabric).iter().map(|key| key.derive("weft spark 1"));
        Ok(Self {
            spark: weft_spark::Keys::new(spark),
            tls: Tls::new(&config.node, &fabric, config.tls.as_ref())?,
        })
    }
}
