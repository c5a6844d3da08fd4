"""Checks the OpenAPI document of the agent at WEFT_SOCKET, which is r0 of a ring of three."""

import http.client
import json
import os
import socket
import sys
from collections.abc import Iterator
from typing import Any

from jsonschema import Draft202012Validator
from openapi_spec_validator import OpenAPIV31SpecValidator

STATICS = {"routes": [{"prefix": "192.0.2.0/24", "interface": "absent0"}], "addresses": []}
POLICY = {"ttl_ms": 60000, "statements": [{"neighbors": {"r1": 2}}]}
# Method, target, body and the expected status. They come first, so that the other replies are not empty.
REQUESTS: list[tuple[str, str, Any, int]] = [
    ("PUT", "/v1/statics", STATICS, 200),
    ("PUT", "/v1/rib-policy", POLICY, 200),
    ("POST", "/v1/link-metric", {"interface": "eth0", "metric": 15}, 200),
    ("POST", "/v1/drain", {"interface": "eth2", "drain": "hard", "wait": True}, 200),
    ("POST", "/v1/drain", {"interface": "eth0", "drain": "hard", "safe": True}, 409),
    ("POST", "/v1/reload", None, 200),
    ("POST", "/scheduler/downstream-resync?verbose=1", None, 200),
    ("POST", "/scheduler/upstream-resync", None, 200),
    ("POST", "/scheduler/full-resync", None, 200),
    ("GET", "/scheduler/dump?descriptor=route", None, 200),
    ("GET", "/v1/paths?to=nobody", None, 404),
    ("GET", "/v1/what-if?fail-link=r0", None, 400),
]
# The arguments of those GET routes that need some.
QUERIES = {
    "/scheduler/key-timeline": "key=198.18.0.2/32",
    "/v1/kv/get": "key=adj:r1",
    "/v1/paths": "to=r2",
    "/v1/routes/why": "prefix=198.18.0.2",
    "/v1/what-if": "fail-node=r1",
}
STRUCTURE = {"$ref", "allOf", "oneOf", "anyOf", "properties", "additionalProperties", "maxProperties", "enum"}


def ask(method: str, target: str, body: Any = None) -> tuple[int, Any]:
    connection = http.client.HTTPConnection("localhost")
    connection.sock = socket.socket(socket.AF_UNIX)
    connection.sock.settimeout(60)
    connection.sock.connect(os.environ["WEFT_SOCKET"])
    connection.request(method, target, None if body is None else json.dumps(body))
    response = connection.getresponse()
    return response.status, json.load(response)


def empty_schemas(value: Any, path: str, is_schema: bool) -> Iterator[str]:
    """The places of the schemas that allow any value, or any object."""
    if isinstance(value, list):
        for index, item in enumerate(value):
            yield from empty_schemas(item, f"{path}/{index}", is_schema)
    elif isinstance(value, dict):
        if is_schema and not STRUCTURE & value.keys() and "object" in value.get("type", "object"):
            yield path
        for key, inner in value.items():
            if key in ("properties", "schemas"):
                for name, schema in inner.items():
                    yield from empty_schemas(schema, f"{path}/{key}/{name}", True)
            else:
                holds_schemas = key in ("schema", "items", "additionalProperties", "allOf", "oneOf", "anyOf")
                yield from empty_schemas(inner, f"{path}/{key}", holds_schemas)


def faults(document: dict[str, Any]) -> Iterator[str]:
    yield from (str(error) for error in OpenAPIV31SpecValidator(document).iter_errors())
    yield from (f"{path} is an empty schema" for path in empty_schemas(document, "#", False))
    requests = list(REQUESTS)
    for path, operations in document["paths"].items():
        for method, operation in operations.items():
            if "400" not in operation["responses"]:
                yield f"{method} {path} describes no failure"
            if method == "get" and "application/json" in operation["responses"]["200"]["content"]:
                requests.append(("GET", f"{path}?{QUERIES.get(path, '')}", None, 200))
    for method, target, body, expected in requests:
        status, reply = ask(method, target, body)
        if status != expected:
            yield f"{method} {target} answers {status}: {reply}"
            continue
        response = document["paths"][target.split("?")[0]][method.lower()]["responses"].get(str(status))
        if response is None:
            yield f"{method} {target} answers {status}, which is not described"
            continue
        schema = {**response["content"]["application/json"]["schema"], "components": document["components"]}
        for error in Draft202012Validator(schema).iter_errors(reply):
            yield f"{method} {target}: at {error.json_path}: {error.message[:300]}"
    print(f"checked the document and {len(requests)} replies")


if __name__ == "__main__":
    sys.exit("\n".join(faults(ask("GET", "/openapi.json")[1])) or None)
