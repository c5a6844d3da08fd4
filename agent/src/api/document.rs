//! What every operation of the OpenAPI document has in common.

use std::collections::BTreeMap;

use utoipa::openapi::{Content, OpenApi, Ref, ResponseBuilder, path::Operation};

const FAILURES: [(&str, &str); 6] = [
    ("400", "The request is wrong, and nothing of it was applied."),
    ("404", "What it names does not exist."),
    ("409", "It is well-formed, and the store, the kernel or a check for safety has refused it."),
    ("413", "It is past a limit on size."),
    ("500", "The system has failed, as with a full disk."),
    ("503", "The agent is starting, busy or exiting."),
];

fn operations(document: &mut OpenApi) -> impl Iterator<Item = (&str, &mut Operation)> {
    document.paths.paths.iter_mut().flat_map(|(path, item)| {
        let methods = [&mut item.get, &mut item.put, &mut item.post, &mut item.delete];
        methods.into_iter().flatten().map(move |operation| (path.as_str(), operation))
    })
}

/// Gives each operation its failures, and an id of its own.
pub(super) fn complete(mut document: OpenApi) -> OpenApi {
    let mut uses: BTreeMap<Option<String>, usize> = BTreeMap::new();
    for (_, operation) in operations(&mut document) {
        *uses.entry(operation.operation_id.clone()).or_default() += 1;
    }
    for (path, operation) in operations(&mut document) {
        // An id is the name of a function, which two modules may both have.
        if uses[&operation.operation_id] > 1
            && let Some(id) = &mut operation.operation_id
        {
            *id += &path.trim_start_matches("/v1").replace(['/', '-'], "_");
        }
        let responses = &mut operation.responses.responses;
        for response in responses.values_mut() {
            if let utoipa::openapi::RefOr::T(response) = response
                && response.description.is_empty()
            {
                response.description = "Success.".into();
            }
        }
        for (status, meaning) in FAILURES {
            let problem = Content::new(Some(Ref::from_schema_name("Problem")));
            let response = ResponseBuilder::new().description(meaning).content("application/json", problem);
            responses.entry(status.into()).or_insert_with(|| response.into());
        }
    }
    document
}
