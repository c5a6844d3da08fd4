//! A config as it is in force, with every default, in the terms of the file.

use std::time::Duration;

use serde::Deserialize;
use serde_json::{Map, Value};

use super::Config;

impl Config {
    /// Every key with its value, or null if it has none. Key files appear only as their paths.
    pub fn settings(&self) -> serde_json::Result<Map<String, Value>> {
        let mut settings: Map<String, Value> = serde_json::from_value(serde_json::to_value(&self.file)?)?;
        settings.values_mut().for_each(spell_durations);
        settings.insert("node".into(), self.node.as_str().into());
        Ok(settings)
    }
}

/// serde writes a duration as two numbers. Changing that here spares each key an attribute that could be forgotten.
fn spell_durations(value: &mut Value) {
    if let Some(duration) = value.get("nanos").and_then(|_| Duration::deserialize(&*value).ok()) {
        *value = humantime::format_duration(duration).to_string().into();
    }
    match value {
        Value::Object(table) => table.values_mut().for_each(spell_durations),
        Value::Array(list) => list.iter_mut().for_each(spell_durations),
        _ => {}
    }
}
