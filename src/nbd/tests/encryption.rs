use std::fs;
use std::io::{Read, Write};
use std::os::unix::net::UnixStream;
use std::sync::Arc;

use rcgen::{CertificateParams, CertifiedKey, Issuer, KeyPair};
use tempfile::TempDir;
use tokio_rustls::rustls::pki_types::PrivateKeyDer;
use tokio_rustls::rustls::{ClientConfig, ClientConnection, RootCertStore, StreamOwned};

use super::client::*;
use super::fixture::{MIB, Server, stamped};
use crate::nbd::tls::{Tls, TlsError, cryptography};

type Identity = CertifiedKey<KeyPair>;

/// A certificate that is its own authority.
fn identity(name: &str) -> Identity {
    rcgen::generate_simple_self_signed([name.to_owned()]).unwrap()
}

fn directory(server: &Identity, trusted: &Identity) -> TempDir {
    let directory = tempfile::tempdir().unwrap();
    for (name, text) in [
        ("server-cert.pem", server.cert.pem()),
        ("server-key.pem", server.signing_key.serialize_pem()),
        ("ca-cert.pem", trusted.cert.pem()),
    ] {
        fs::write(directory.path().join(name), text).unwrap();
    }
    directory
}

fn start(own: &Identity, trusted: &Identity, verify_peer: bool) -> Server {
    let tls = Tls::load(directory(own, trusted).path(), verify_peer).unwrap();
    Server::with_tls(4 * MIB, Some(tls))
}

fn encrypt(
    mut client: Client,
    server: &Identity,
    own: Option<&Identity>,
) -> Client<StreamOwned<ClientConnection, UnixStream>> {
    assert_eq!(client.haggle(STARTTLS, &[]).0, ACK);
    let mut roots = RootCertStore::empty();
    roots.add(server.cert.der().clone()).unwrap();
    let builder = ClientConfig::builder_with_provider(cryptography())
        .with_safe_default_protocol_versions()
        .unwrap()
        .with_root_certificates(roots);
    let config = match own {
        Some(own) => {
            let key = PrivateKeyDer::Pkcs8(own.signing_key.serialize_der().into());
            builder.with_client_auth_cert(vec![own.cert.der().clone()], key).unwrap()
        }
        None => builder.with_no_client_auth(),
    };
    let session = ClientConnection::new(Arc::new(config), "server".try_into().unwrap()).unwrap();
    Client { stream: StreamOwned::new(session, client.stream), structured: false }
}

#[test]
fn nothing_is_told_or_agreed_before_tls() {
    let own = identity("server");
    let server = start(&own, &own, false);
    let mut client = server.greeted();
    for code in [LIST, INFO, GO, STRUCTURED_REPLY, SET_CONTEXTS, 999] {
        assert_eq!(client.haggle(code, &[]), (TLS_REQUIRED, vec![]));
    }
    assert_eq!(client.haggle(STARTTLS, b"x").0, INVALID);

    let mut client = encrypt(client, &own, None);
    assert_eq!(client.haggle(STARTTLS, &[]).0, INVALID);
    client.go(false);
    let data = stamped(1, 3 * MIB, 1);
    assert_eq!(client.write(0, 1, &data), 0);
    assert!(client.call(READ, 1, 3 * MIB).data == data);
    client.send(&request(DISC, 0, 0));
    assert!(client.is_closed());

    let mut old = server.greeted();
    old.send(&option(EXPORT_NAME, b""));
    assert!(old.is_closed());
}

#[test]
fn plain_text_behind_starttls_is_not_obeyed() {
    let own = identity("server");
    let server = start(&own, &own, false);
    let mut client = server.greeted();
    client.send(&[option(STARTTLS, &[]), option(LIST, &[])].concat());
    client.bytes(20);
    assert_eq!(client.number(1), 21, "a TLS alert");
}

#[test]
fn verify_peer_admits_only_trusted_clients() {
    let (own, friend, stranger) = (identity("server"), identity("friend"), identity("stranger"));
    let server = start(&own, &friend, true);
    for presented in [None, Some(&stranger)] {
        let mut stream = encrypt(server.greeted(), &own, presented).stream;
        let sent = stream.write_all(&option(LIST, &[]));
        assert!(sent.and_then(|()| stream.read_exact(&mut [0])).is_err());
    }
    let mut client = encrypt(server.greeted(), &own, Some(&friend));
    client.go(true);
    client.assert_works();
}

#[test]
fn unusable_files_are_named() {
    let (own, other) = (identity("server"), identity("other"));
    for name in ["server-cert.pem", "server-key.pem", "ca-cert.pem", "ca-crl.pem"] {
        let directory = directory(&own, &own);
        let damaged = directory.path().join(name);
        fs::write(&damaged, "not PEM").unwrap();
        let loaded = Tls::load(directory.path(), true);
        assert!(matches!(loaded, Err(TlsError::File { path, .. }) if path == damaged), "{name}");
    }
    let mismatched = Identity { cert: own.cert, signing_key: other.signing_key };
    let loaded = Tls::load(directory(&mismatched, &mismatched).path(), false);
    assert!(matches!(loaded, Err(TlsError::Identity { .. })));
}

/// A list in PEM that revokes the certificates with these serial numbers.
fn revocations(issuer: &Issuer<KeyPair>, serials: &[u64]) -> String {
    let revoked = |serial: &u64| rcgen::RevokedCertParams {
        serial_number: (*serial).into(),
        revocation_time: rcgen::date_time_ymd(2020, 1, 1),
        reason_code: None,
        invalidity_date: None,
    };
    let list = rcgen::CertificateRevocationListParams {
        this_update: rcgen::date_time_ymd(2020, 1, 1),
        next_update: rcgen::date_time_ymd(2999, 1, 1),
        crl_number: 1.into(),
        issuing_distribution_point: None,
        revoked_certs: serials.iter().map(revoked).collect(),
        key_identifier_method: rcgen::KeyIdMethod::Sha256,
    };
    list.signed_by(issuer).unwrap().pem().unwrap()
}

#[test]
fn every_list_of_an_authority_counts() {
    let (own, key) = (identity("server"), KeyPair::generate().unwrap());
    let params = CertificateParams::default();
    let directory = directory(&own, &own);
    let authority = params.self_signed(&key).unwrap();
    fs::write(directory.path().join("ca-cert.pem"), authority.pem()).unwrap();
    let issuer = Issuer::new(params, key);
    let lists = [revocations(&issuer, &[1]), revocations(&issuer, &[2])].concat();
    fs::write(directory.path().join("ca-crl.pem"), lists).unwrap();
    let server = Server::with_tls(MIB, Some(Tls::load(directory.path(), true).unwrap()));
    for serial in 1..=3 {
        let (mut params, signing_key) =
            (CertificateParams::default(), KeyPair::generate().unwrap());
        params.serial_number = Some(serial.into());
        let holder =
            Identity { cert: params.signed_by(&signing_key, &issuer).unwrap(), signing_key };
        let mut stream = encrypt(server.greeted(), &own, Some(&holder)).stream;
        let asked = stream.write_all(&option(LIST, &[])).and_then(|()| stream.read_exact(&mut [0]));
        assert_eq!(asked.is_ok(), serial == 3, "serial {serial}: {asked:?}");
    }
}

#[test]
fn an_authority_with_no_revocation_list_has_revoked_nothing() {
    let (own, friend, key) = (identity("server"), identity("friend"), KeyPair::generate().unwrap());
    let mut other = CertificateParams::default();
    other.distinguished_name.push(rcgen::DnType::CommonName, "another authority");
    let list = revocations(&Issuer::new(other, key), &[]);
    let directory = directory(&own, &friend);
    fs::write(directory.path().join("ca-crl.pem"), list).unwrap();
    let server = Server::with_tls(4 * MIB, Some(Tls::load(directory.path(), true).unwrap()));
    let mut client = encrypt(server.greeted(), &own, Some(&friend));
    client.go(true);
    client.assert_works();
}

#[test]
fn what_rustls_cannot_use_is_named() {
    // Only the first bytes of each, which show the version or the curve.
    for (name, label, start, cause) in [
        ("server-cert.pem", "CERTIFICATE", "MAUwAwIBAQ==", "version 1"),
        ("ca-crl.pem", "X509 CRL", "MAQwAjAA", "version 1"),
        ("ca-cert.pem", "CERTIFICATE", "BgUrgQQAIw==", "P-521"),
    ] {
        let directory = directory(&identity("server"), &identity("friend"));
        let text = format!("-----BEGIN {label}-----\n{start}\n-----END {label}-----\n");
        fs::write(directory.path().join(name), text).unwrap();
        let error = Tls::load(directory.path(), true).err().unwrap().to_string();
        assert!(error.contains(name) && error.contains(cause), "{error}");
    }
}
