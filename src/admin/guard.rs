//! Who may ask.

use std::net::IpAddr;

use data_encoding::BASE64;
use hyper::header::{AUTHORIZATION, HOST};
use hyper::http::request::Parts;
use hyper::http::uri::Authority;
use subtle::ConstantTimeEq;

/// Whether the request names only this machine. A web page can point its own name at 127.0.0.1, but
/// it cannot keep the browser from sending that name.
pub(super) fn names_loopback(request: &Parts) -> bool {
    let headers = request.headers.get_all(HOST).iter();
    let hosts = headers.map(|host| Authority::try_from(host.as_bytes()).ok());
    let target = request.uri.authority().cloned().map(Some);
    (hosts.chain(target)).all(|authority| authority.is_some_and(|it| is_loopback(it.host())))
}

fn is_loopback(host: &str) -> bool {
    let address = host.trim_matches(['[', ']']).parse::<IpAddr>();
    host.trim_end_matches('.').eq_ignore_ascii_case("localhost")
        || address.is_ok_and(|address| address.to_canonical().is_loopback())
}

/// Whether the request carries the token, as a bearer token or as the password of any user.
pub(super) fn has_token(request: &Parts, token: &str) -> bool {
    offered_token(request).is_some_and(|offered| offered.ct_eq(token.as_bytes()).into())
}

fn offered_token(request: &Parts) -> Option<Vec<u8>> {
    let header = str::from_utf8(request.headers.get(AUTHORIZATION)?.as_bytes()).ok()?;
    let (scheme, credentials) = header.split_once(' ')?;
    let credentials = credentials.trim().as_bytes();
    match scheme.to_ascii_lowercase().as_str() {
        "bearer" => Some(credentials.to_vec()),
        "basic" => {
            let mut pair = BASE64.decode(credentials).ok()?;
            let colon = pair.iter().position(|&byte| byte == b':')?;
            Some(pair.split_off(colon + 1))
        }
        _ => None,
    }
}
