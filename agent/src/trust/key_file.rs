//! The fabric key file: one key a line, in hexadecimal. All are accepted, and the first issues certificates.

use std::{
    fs::{self, OpenOptions},
    io::{self, Write},
    os::unix::fs::{OpenOptionsExt, PermissionsExt},
    path::Path,
};

use anyhow::{Context, Result, anyhow, bail, ensure};
use ring::{hkdf, rand};

use weft_text as text;

const MAX_BYTES: u64 = 64 << 10;

/// The one secret of a fabric.
#[derive(Clone, PartialEq, Eq)]
pub(crate) struct FabricKey([u8; 32]);

impl FabricKey {
    /// What `insecure = true` uses. The protocol is then the same, and anyone can speak it.
    pub(super) const PUBLIC: Self = Self([0; 32]);

    /// An independent key for one `purpose`.
    pub(super) fn derive(&self, purpose: &str) -> [u8; 32] {
        let mut derived = [0; 32];
        let extracted = hkdf::Salt::new(hkdf::HKDF_SHA256, b"weft fabric key").extract(&self.0);
        (extracted
            .expand(&[purpose.as_bytes()], hkdf::HKDF_SHA256)
            .and_then(|output| output.fill(&mut derived)))
        .expect("the output is one SHA-256 block");
        derived
    }
}

/// 32 secret random bytes.
pub(crate) fn random() -> Result<[u8; 32]> {
    let generated = rand::generate(&rand::SystemRandom::new());
    generated.map(rand::Random::expose).map_err(|_| anyhow!("the system's random number generator failed"))
}

/// Writes a new key to `path`, which must not exist.
pub(crate) fn generate(path: &Path) -> Result<()> {
    let line = hex::encode(random()?) + "\n";
    let mut file = match OpenOptions::new().write(true).create_new(true).mode(0o600).open(path) {
        Err(error) if error.kind() == io::ErrorKind::AlreadyExists => {
            bail!("{} exists, and a key is never overwritten; choose another name", path.display())
        }
        opened => opened.with_context(|| format!("cannot create {}", path.display()))?,
    };
    (file.write_all(line.as_bytes()).and_then(|()| file.sync_all()))
        .inspect_err(|_| drop(fs::remove_file(path)))
        .with_context(|| format!("cannot write {}", path.display()))
}

/// Reads a file that holds a secret, unless other users can read or change it. Its group may read it, which is
/// how a service without root gets a key that root owns.
pub(super) fn read_secret(path: &Path) -> Result<String> {
    let shown = path.display();
    let metadata = match fs::metadata(path) {
        Err(error) if error.kind() == io::ErrorKind::NotFound => {
            bail!(
                "the key file {shown} does not exist; copy it from another node, or make the first with `weft keygen`"
            )
        }
        found => found.with_context(|| format!("cannot read {shown}"))?,
    };
    let mode = metadata.permissions().mode() & 0o777;
    let exposed = mode & 0o026 != 0;
    ensure!(
        !exposed || !metadata.is_file(),
        "others can read or change {shown} (mode {mode:04o}); run `chmod 600 {shown}`"
    );
    text::read(path, MAX_BYTES)
}

pub(super) fn load(path: &Path) -> Result<Vec<FabricKey>> {
    parse(&read_secret(path)?).map_err(|error| anyhow!("{}:{error}", path.display()))
}

/// An error starts with a line number, and never quotes the line.
pub(crate) fn parse(text: &str) -> Result<Vec<FabricKey>> {
    let mut keys = Vec::new();
    for (number, line) in (1..).zip(text.lines()) {
        let digits = line.split('#').next().unwrap_or_default().trim();
        let mut key = FabricKey([0; 32]);
        if digits.is_empty() {
            continue;
        }
        let decoded = hex::decode_to_slice(digits, &mut key.0);
        ensure!(
            decoded.is_ok(),
            "{number}: not a key; a key is the 64 hexadecimal digits that `weft keygen` writes"
        );
        ensure!(key != FabricKey::PUBLIC, "{number}: this key is all zeros; make one with `weft keygen`");
        keys.extend((!keys.contains(&key)).then_some(key));
        let most = weft_spark::Keys::MAX;
        ensure!(keys.len() <= most, "{number}: more than {most} keys; remove those that no node issues from");
    }
    ensure!(!keys.is_empty(), "1: the file holds no key; make one with `weft keygen`");
    Ok(keys)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_new_key_is_private_and_never_overwritten() {
        let directory = tempfile::tempdir().unwrap();
        let path = directory.path().join("key");
        generate(&path).unwrap();
        let first = load(&path).unwrap();
        assert!(generate(&path).unwrap_err().to_string().contains("never overwritten"));
        assert!(load(&path).unwrap() == first);
        fs::set_permissions(&path, fs::Permissions::from_mode(0o644)).unwrap();
        assert!(load(&path).err().unwrap().to_string().contains("chmod 600"));
    }

    #[test]
    fn a_bad_line_is_named_and_not_quoted() {
        let error =
            parse(&format!("# old\n{} # first\n\nsecret", "ab".repeat(32))).err().unwrap().to_string();
        assert!(error.starts_with("4: not a key") && !error.contains("secret"), "{error}");
    }
}
