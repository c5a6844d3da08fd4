//! What a program could rely on, as sentences that can be compared between builds.

use std::{collections::BTreeSet, path::Path};

use serde_json::Value;

use crate::{current, released};

/// Such as "`status` .areas[].nodes is an integer".
pub(crate) type Facts = BTreeSet<String>;

/// The fields whose text is one of a few words that programs compare with.
const KEYWORDS: [&str; 9] =
    [".state", ".kind", ".origin", ".drain", ".tenure", ".event", ".events[].name", ".mode", ".decided_by"];

/// Asserts that whatever `learn` finds out about the release is true of this build too.
#[track_caller]
pub(crate) fn assert_kept(subject: &str, learn: impl Fn(&Path) -> Facts) {
    assert_contained(subject, &learn(&released()), &learn(&current()));
}

#[track_caller]
pub(crate) fn assert_contained(subject: &str, released: &Facts, current: &Facts) {
    assert!(!released.is_empty(), "nothing was learned about the released {subject}");
    let lost: Vec<&str> = released.difference(current).map(String::as_str).collect();
    assert!(lost.is_empty(), "of the released {subject}, this no longer holds:\n  {}", lost.join("\n  "));
    println!("{} facts hold about the released {subject}", released.len());
}

/// Calls `visit` with each value in `value`, and its path. All elements of an array have the same path.
pub(crate) fn walk(path: &str, value: &Value, visit: &mut impl FnMut(&str, &Value)) {
    visit(path, value);
    match value {
        Value::Object(fields) => {
            for (name, field) in fields {
                walk(&format!("{path}.{name}"), field, visit);
            }
        }
        Value::Array(elements) => {
            for element in elements {
                walk(&format!("{path}[]"), element, visit);
            }
        }
        _ => {}
    }
}

/// The fields of `reply`, and the types of those that are filled.
pub(crate) fn fields(source: &str, reply: &Value) -> Facts {
    let mut facts = Facts::new();
    walk(&format!("`{source}` "), reply, &mut |path, value| {
        let kind = match value {
            Value::Null => None,
            Value::Bool(_) => Some("a boolean"),
            Value::Number(number) if number.is_f64() => Some("a number"),
            Value::Number(_) => Some("an integer"),
            Value::String(_) => Some("a string"),
            Value::Array(_) => Some("an array"),
            Value::Object(_) => Some("an object"),
        };
        facts.insert(format!("{path} exists"));
        facts.extend(kind.map(|kind| format!("{path} is {kind}")));
    });
    facts
}

/// How `reply` spells its states and kinds.
pub(crate) fn keywords(source: &str, reply: &Value) -> Facts {
    let mut facts = Facts::new();
    walk(&format!("`{source}` "), reply, &mut |path, value| {
        if value.is_string() && KEYWORDS.iter().any(|keyword| path.ends_with(keyword)) {
            facts.insert(format!("{path} can be {value}"));
        }
    });
    facts
}
