//! Reads the config and the files of `weft apply`. The core checks them.

use std::path::{self, Path};

use anyhow::Result;
use weft_core::{
    config::{Config, MAX_FILE_BYTES, Place},
    statics,
};
use weft_fib::Statics;

pub(crate) fn load_config(path: &Path) -> Result<Config> {
    let text = weft_text::read(path, MAX_FILE_BYTES)?;
    let place = Place {
        directory: path::absolute(path)?.parent().map(Path::to_owned).unwrap_or_default(),
        host_name: nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into(),
    };
    Config::parse(path, &text, &place)
}

pub(crate) fn load_statics(path: &Path) -> Result<Statics> {
    statics::parse(path, &weft_text::read_replacement(path, MAX_FILE_BYTES)?)
}
