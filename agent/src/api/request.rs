//! Reads requests within limits, and turns errors into responses.

use std::time::Duration;

use axum::{
    Json,
    body::HttpBody,
    extract::{FromRequest, FromRequestParts, Request},
    http::{StatusCode, request::Parts},
    response::{IntoResponse, Response},
};
use http_body_util::BodyExt;
use serde::{Deserialize, Serialize, de::DeserializeOwned};
use tokio::sync::Semaphore;
use utoipa::ToSchema;

use crate::{Error, ErrorKind};

/// A million IPv6 prefixes fit.
pub(crate) const MAX_BODY_BYTES: usize = 64 << 20;
const BODY_TIMEOUT: Duration = Duration::from_secs(30);
/// The bytes of all large bodies that are being read. A small one, such as a drain, never waits for it.
static BUDGET: Semaphore = Semaphore::const_new(2 * MAX_BODY_BYTES);
const SMALL_BODY_BYTES: usize = 64 << 10;

/// Why a request failed.
#[derive(Serialize, Deserialize, ToSchema)]
pub(crate) struct Problem {
    /// The cause, and the remedy if there is one.
    pub(crate) error: String,
}

impl IntoResponse for Error {
    fn into_response(self) -> Response {
        let status = match self.kind() {
            ErrorKind::Invalid => StatusCode::BAD_REQUEST,
            ErrorKind::NotFound => StatusCode::NOT_FOUND,
            ErrorKind::TooLarge => StatusCode::PAYLOAD_TOO_LARGE,
            ErrorKind::Refused => StatusCode::CONFLICT,
            ErrorKind::Unavailable => StatusCode::SERVICE_UNAVAILABLE,
            ErrorKind::System => StatusCode::INTERNAL_SERVER_ERROR,
        };
        (status, Json(Problem { error: self.to_string() })).into_response()
    }
}

/// The arguments in the query string.
pub(super) struct Args<T>(pub(super) T);

impl<T: DeserializeOwned, S: Sync> FromRequestParts<S> for Args<T> {
    type Rejection = Error;

    async fn from_request_parts(parts: &mut Parts, _: &S) -> Result<Self, Error> {
        serde_urlencoded::from_str(parts.uri.query().unwrap_or_default()).map(Self).map_err(Error::invalid)
    }
}

/// A JSON body, whatever its content type says.
pub(super) struct Body<T>(pub(super) T);

impl<T: DeserializeOwned, S: Sync> FromRequest<S> for Body<T> {
    type Rejection = Error;

    async fn from_request(request: Request, _: &S) -> Result<Self, Error> {
        let mut body = request.into_body();
        let read = async {
            let (mut bytes, mut permits) = (Vec::new(), Vec::new());
            while (bytes.len() as u64).saturating_add(body.size_hint().lower()) <= MAX_BODY_BYTES as u64 {
                let Some(frame) = body.frame().await else { return Ok(bytes) };
                let data = frame.map_err(Error::invalid)?.into_data().unwrap_or_default();
                if bytes.len() + data.len() > SMALL_BODY_BYTES {
                    let busy =
                        |_| ErrorKind::Unavailable.because("other large requests are under way; try again");
                    permits.push(BUDGET.try_acquire_many(data.len() as u32).map_err(busy)?);
                }
                bytes.extend_from_slice(&data);
            }
            Err(ErrorKind::TooLarge
                .because(format!("a request may be at most {} MiB; split it", MAX_BODY_BYTES >> 20)))
        };
        let bytes = tokio::time::timeout(BODY_TIMEOUT, read)
            .await
            .map_err(|_| Error::invalid("the body came too slowly"))??;
        serde_json::from_slice(&bytes)
            .map(Self)
            .map_err(|error| Error::invalid(format!("{:.500}", error.to_string())))
    }
}
