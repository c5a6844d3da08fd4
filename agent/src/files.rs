//! Reads the config and the files of `weft apply`. The core checks them.

use std::{
    fs,
    path::{self, Path},
};

use anyhow::Result;
use weft_core::{
    config::{Config, MAX_FILE_BYTES, Place, read_names},
    statics,
};
use weft_fib::Statics;

pub(crate) fn load_config(path: &Path) -> Result<Config> {
    let text = weft_text::read(path, MAX_FILE_BYTES)?;
    let place = Place {
        directory: path::absolute(path)?.parent().map(Path::to_owned).unwrap_or_default(),
        host_name: nix::unistd::gethostname().unwrap_or_default().to_string_lossy().into(),
        protocols: iproute2_names("rt_protos"),
        tables: iproute2_names("rt_tables"),
    };
    Config::parse(path, &text, &place)
}

/// The names in iproute2's `file`, and in the directory that goes with it.
fn iproute2_names(file: &str) -> Vec<(String, u32)> {
    let files = ["/usr/share/iproute2", "/etc/iproute2"].into_iter().flat_map(|place| {
        let more = fs::read_dir(format!("{place}/{file}.d"))
            .into_iter()
            .flatten()
            .flatten()
            .map(|entry| entry.path());
        more.filter(|path| path.extension().is_some_and(|it| it == "conf"))
            .chain([Path::new(place).join(file)])
    });
    files
        .filter_map(|path| fs::read_to_string(path).ok())
        .flat_map(|text| Vec::from_iter(read_names(&text)))
        .collect()
}

pub(crate) fn load_statics(path: &Path) -> Result<Statics> {
    statics::parse(path, &weft_text::read_replacement(path, MAX_FILE_BYTES)?)
}
