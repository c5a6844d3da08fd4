//! Whom a node trusts: the keys that authenticate Spark packets and KvStore connections.

pub(crate) mod key_file;
mod tls;

use anyhow::{Context, Result};
use key_file::FabricKey;
pub(crate) use tls::{Tls, dns_name};

use weft_core::config::Config;

/// All that a node proves itself with and accepts.
pub(crate) struct Credentials {
    pub(crate) spark: weft_spark::Keys,
    pub(crate) tls: Tls,
    /// The same in every run, so that a new process can end the connections of the one that crashed.
    pub(crate) reset_key: [u8; 32],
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
        let spark = spark.as_ref().unwrap_or(&fabric);
        let reset_key = spark
            .first()
            .context("there is no key for Spark")?
            .derive(&format!("weft reset 1 {}", config.node));
        Ok(Self {
            spark: weft_spark::Keys::new(spark.iter().map(|key| key.derive("weft spark 1"))),
            reset_key,
            tls: Tls::new(&config.node, &fabric, config.tls.as_ref())?,
        })
    }
}
