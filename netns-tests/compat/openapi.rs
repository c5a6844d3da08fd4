//! What an agent's OpenAPI document promises, and what it demands.

use std::path::Path;

use serde_json::Value;
use weft_netns_tests::Lab;

use crate::{
    current,
    facts::{Facts, assert_contained},
    released,
};

pub(crate) struct Document(Value);

#[derive(Default)]
struct Contract {
    /// Routes, arguments, fields, types and keywords.
    offers: Facts,
    /// The arguments and fields that a request must have, each with the object that it belongs to.
    demands: Vec<(String, String)>,
}

fn members(object: &Value) -> impl Iterator<Item = (&String, &Value)> {
    object.as_object().into_iter().flatten()
}

fn elements(array: &Value) -> impl Iterator<Item = &Value> {
    array.as_array().into_iter().flatten()
}

impl Document {
    /// Starts an agent, and asks it.
    pub(crate) fn of(binary: &Path) -> Self {
        let lab = Lab::line(2).binary(binary).converged();
        Self(lab.node("r0").http("GET", "/openapi.json", "").json())
    }

    /// Each operation's method, path and description.
    pub(crate) fn operations(&self) -> impl Iterator<Item = (String, &str, &Value)> {
        members(&self.0["paths"]).flat_map(|(path, methods)| {
            members(methods).map(move |(method, operation)| (method.to_uppercase(), path.as_str(), operation))
        })
    }

    fn contract(&self) -> Contract {
        let mut contract = Contract::default();
        for (method, path, operation) in self.operations() {
            let route = format!("`{method} {path}`");
            contract.offers.insert(format!("{route} exists"));
            for parameter in elements(&operation["parameters"]) {
                let name = parameter["name"].as_str().unwrap();
                self.describe(&mut contract, &format!("{route} ?{name}"), &parameter["schema"]);
                if parameter["required"] == true {
                    contract.demands.push((route.clone(), name.into()));
                }
            }
            for (kind, body) in members(&operation["requestBody"]["content"]) {
                self.describe(&mut contract, &format!("{route} request ({kind}) "), &body["schema"]);
            }
            // That a reply always has a field demands nothing of the caller.
            let mut replies = Contract::default();
            for (status, response) in members(&operation["responses"]) {
                for (kind, body) in members(&response["content"]) {
                    self.describe(
                        &mut replies,
                        &format!("{route} reply {status} ({kind}) "),
                        &body["schema"],
                    );
                }
            }
            contract.offers.extend(replies.offers);
        }
        contract
    }

    /// Goes by the paths of fields and not by the names of schemas, which no program sees.
    fn describe(&self, contract: &mut Contract, path: &str, schema: &Value) {
        if let Some(reference) = schema["$ref"].as_str() {
            let target = self.0.pointer(reference.trim_start_matches('#'));
            return self.describe(contract, path, target.unwrap_or_else(|| panic!("{reference} is missing")));
        }
        contract.offers.insert(format!("{path} exists"));
        let types = elements(&schema["type"]).chain([&schema["type"]]).filter_map(Value::as_str);
        contract.offers.extend(types.filter(|&name| name != "null").map(|name| format!("{path} is {name}")));
        contract.offers.extend(elements(&schema["enum"]).map(|word| format!("{path} can be {word}")));
        let required = elements(&schema["required"]).filter_map(Value::as_str);
        contract.demands.extend(required.map(|name| (path.into(), name.into())));
        for part in ["allOf", "oneOf", "anyOf"].into_iter().flat_map(|joint| elements(&schema[joint])) {
            self.describe(contract, path, part);
        }
        for (name, field) in members(&schema["properties"]) {
            self.describe(contract, &format!("{path}.{name}"), field);
        }
        for (keyword, step) in [("items", "[]"), ("additionalProperties", ".*")] {
            if schema[keyword].is_object() {
                self.describe(contract, &format!("{path}{step}"), &schema[keyword]);
            }
        }
    }
}

#[test]
fn the_openapi_document_offers_all_that_it_did_and_demands_no_more() {
    let [old, new] = [released(), current()].map(|binary| Document::of(&binary).contract());
    assert_contained("OpenAPI document", &old.offers, &new.offers);
    // A body whose fields the release did not describe has always demanded what its code did.
    let was_opaque = |object: &str| {
        old.offers.contains(&format!("{object} is object"))
            && !old.offers.iter().any(|fact| fact.starts_with(&format!("{object}.")))
    };
    let was_released = |object: &str| old.offers.contains(&format!("{object} exists")) && !was_opaque(object);
    let added: Vec<_> = new
        .demands
        .iter()
        .filter(|demand| was_released(&demand.0) && !old.demands.contains(demand))
        .collect();
    assert!(added.is_empty(), "released requests lack what is now required: {added:#?}");
}
