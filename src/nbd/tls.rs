//! TLS, from a directory of certificates laid out as qemu and nbdkit expect.

use std::io;
use std::path::{Path, PathBuf};
use std::sync::Arc;

use tokio_rustls::TlsAcceptor;
use tokio_rustls::rustls::client::danger::HandshakeSignatureValid;
use tokio_rustls::rustls::crypto::{CryptoProvider, ring};
use tokio_rustls::rustls::pki_types::pem::{self, PemObject};
use tokio_rustls::rustls::pki_types::{
    CertificateDer, CertificateRevocationListDer, PrivateKeyDer, UnixTime,
};
use tokio_rustls::rustls::server::danger::{ClientCertVerified, ClientCertVerifier};
use tokio_rustls::rustls::server::{VerifierBuilderError, WebPkiClientVerifier};
use tokio_rustls::rustls::{
    self, DigitallySignedStruct, DistinguishedName, RootCertStore, ServerConfig, SignatureScheme,
};
use x509_cert::Certificate;
use x509_cert::der::Decode;
use x509_cert::ext::pkix::SubjectAltName;
use x509_cert::ext::pkix::name::GeneralName;

use super::socket::Socket;
use crate::volume::Peer;

const CERTIFICATE: &str = "server-cert.pem";
const KEY: &str = "server-key.pem";
const AUTHORITY: &str = "ca-cert.pem";
const REVOCATIONS: &str = "ca-crl.pem";
/// One record. The default of four would count for much over all connections.
const SEND_BUFFER_BYTES: usize = 16 << 10;

/// The DER tags of the version fields, and the name of the curve P-521.
const CERTIFICATE_VERSION: u8 = 0xa0;
const LIST_VERSION: u8 = 0x02;
const P521_OID: [u8; 7] = [0x06, 0x05, 0x2b, 0x81, 0x04, 0x00, 0x23];

const OLD_CERTIFICATE: &str = "it is an X.509 version 1 certificate. Issue it again as version 3, by giving it an extension such as subjectAltName";
const OLD_LIST: &str = "it has a version 1 revocation list. Issue it again as version 2: with OpenSSL, set `crlnumber` in the authority's configuration";
const P521: &str =
    "its key is on the curve P-521, which is not supported. Use P-256, P-384, Ed25519 or RSA";

#[derive(Debug, thiserror::Error)]
pub enum TlsError {
    #[error(
        "cannot read {path}: {cause}. tls.certificates must name a directory with the PEM files \
         {CERTIFICATE} and {KEY}, and {AUTHORITY} for tls.verify_peer"
    )]
    File { path: PathBuf, cause: pem::Error },

    #[error(
        "cannot use {CERTIFICATE} with {KEY} in {directory}: {cause}. They must be an X.509 \
         version 3 certificate and its own unencrypted key"
    )]
    Identity { directory: PathBuf, cause: rustls::Error },

    #[error("cannot use {path}: {what}")]
    Unsupported { path: PathBuf, what: &'static str },

    #[error(
        "cannot check clients with {AUTHORITY} and {REVOCATIONS} in {directory}: {cause}. \
         Replace the file, or turn tls.verify_peer off"
    )]
    Authority { directory: PathBuf, cause: VerifierBuilderError },
}

/// The server's identity, and whom it trusts. A server that has one requires TLS of every client.
pub struct Tls(TlsAcceptor);

impl Tls {
    pub fn load(certificates: &Path, verify_peer: bool) -> Result<Tls, TlsError> {
        let chain: Vec<CertificateDer> = read_pem(certificates.join(CERTIFICATE))?;
        let own = &chain[0];
        let is_old = !has_version(own, CERTIFICATE_VERSION);
        refuse(is_old, certificates.join(CERTIFICATE), OLD_CERTIFICATE)?;
        refuse(uses_p521(own), certificates.join(CERTIFICATE), P521)?;
        let key = read_pem::<PrivateKeyDer>(certificates.join(KEY))?.swap_remove(0);
        let provider = cryptography();
        let verifier = match verify_peer {
            true => client_verifier(certificates, provider.clone())?,
            false => WebPkiClientVerifier::no_client_auth(),
        };
        let mut config = ServerConfig::builder_with_provider(provider)
            .with_safe_default_protocol_versions()
            .and_then(|builder| {
                builder.with_client_cert_verifier(verifier).with_single_cert(chain, key)
            })
            .map_err(|cause| TlsError::Identity { directory: certificates.into(), cause })?;
        // NBD clients do not resume sessions, and some trip over a ticket in place of a reply.
        config.send_tls13_tickets = 0;
        Ok(Self(Arc::new(config).into()))
    }

    pub(super) async fn accept(&self, socket: Socket) -> io::Result<Socket> {
        let plain = tokio::io::join(socket.reader, socket.writer);
        let mut stream = self.0.accept(plain).await.map_err(explain)?;
        stream.get_mut().1.set_buffer_limit(Some(SEND_BUFFER_BYTES));
        let own = stream.get_ref().1.peer_certificates().and_then(<[_]>::first);
        let peer = Peer { certificate: own.and_then(names_in).unwrap_or_default(), ..socket.peer };
        let (reader, writer) = tokio::io::split(stream);
        Ok(Socket {
            reader: Box::new(reader),
            writer: Box::new(writer),
            handle: socket.handle,
            peer,
        })
    }
}

/// A certificate's common name, and then its DNS names.
fn names_in(certificate: &CertificateDer<'_>) -> Option<Vec<String>> {
    let certificate = Certificate::from_der(certificate).ok()?;
    let signed = certificate.tbs_certificate();
    let common = signed.subject().common_name().ok().flatten().map(|it| it.value().into_owned());
    let others = signed.get_extension::<SubjectAltName>().ok().flatten().into_iter();
    let others = others.flat_map(|(_, names)| names.0).filter_map(|name| match name {
        GeneralName::DnsName(name) => Some(name.to_string()),
        _ => None,
    });
    Some(common.into_iter().chain(others).collect())
}

#[expect(deprecated, reason = "ring has no post-quantum key exchange, but it builds in seconds")]
pub(super) fn cryptography() -> Arc<CryptoProvider> {
    Arc::new(ring::default_provider())
}

fn client_verifier(
    directory: &Path,
    provider: Arc<CryptoProvider>,
) -> Result<Arc<dyn ClientCertVerifier>, TlsError> {
    let mut roots = RootCertStore::empty();
    let authorities: Vec<CertificateDer> = read_pem(directory.join(AUTHORITY))?;
    refuse(authorities.iter().all(|it| uses_p521(it)), directory.join(AUTHORITY), P521)?;
    roots.add_parsable_certificates(authorities);
    let revocations: Vec<CertificateRevocationListDer> = match read_pem(directory.join(REVOCATIONS))
    {
        Err(TlsError::File { cause: pem::Error::Io(cause), .. })
            if cause.kind() == io::ErrorKind::NotFound =>
        {
            Vec::new()
        }
        other => other?,
    };
    let is_old = revocations.iter().any(|list| !has_version(list, LIST_VERSION));
    refuse(is_old, directory.join(REVOCATIONS), OLD_LIST)?;
    let roots = Arc::new(roots);
    let verifier = |list: Option<CertificateRevocationListDer<'static>>| {
        WebPkiClientVerifier::builder_with_provider(roots.clone(), provider.clone())
            .with_crls(list)
            // As in nbdkit and qemu, an authority with no list has revoked nothing.
            .allow_unknown_revocation_status()
            .build()
            .map_err(|cause| TlsError::Authority { directory: directory.into(), cause })
    };
    let mut lists = revocations.into_iter();
    let first = verifier(lists.next())?;
    let others = lists.map(|list| verifier(Some(list))).collect::<Result<_, _>>()?;
    Ok(Arc::new(EveryList { first, others }))
}

/// webpki looks only at an authority's first revocation list, so each list has its own verifier.
#[derive(Debug)]
struct EveryList {
    first: Arc<dyn ClientCertVerifier>,
    others: Vec<Arc<dyn ClientCertVerifier>>,
}

impl ClientCertVerifier for EveryList {
    fn verify_client_cert(
        &self,
        own: &CertificateDer<'_>,
        chain: &[CertificateDer<'_>],
        now: UnixTime,
    ) -> Result<ClientCertVerified, rustls::Error> {
        self.others.iter().try_for_each(|it| it.verify_client_cert(own, chain, now).map(drop))?;
        self.first.verify_client_cert(own, chain, now)
    }

    fn root_hint_subjects(&self) -> &[DistinguishedName] {
        self.first.root_hint_subjects()
    }

    fn verify_tls12_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.first.verify_tls12_signature(message, certificate, signature)
    }

    fn verify_tls13_signature(
        &self,
        message: &[u8],
        certificate: &CertificateDer<'_>,
        signature: &DigitallySignedStruct,
    ) -> Result<HandshakeSignatureValid, rustls::Error> {
        self.first.verify_tls13_signature(message, certificate, signature)
    }

    fn supported_verify_schemes(&self) -> Vec<SignatureScheme> {
        self.first.supported_verify_schemes()
    }
}

fn refuse(applies: bool, path: PathBuf, what: &'static str) -> Result<(), TlsError> {
    if applies { Err(TlsError::Unsupported { path, what }) } else { Ok(()) }
}

/// Whether the signed part of a certificate or a list begins with a version, as all but the first
/// do.
fn has_version(mut der: &[u8], tag: u8) -> bool {
    // It is a sequence within a sequence.
    for _ in 0..2 {
        let length_bytes =
            der.get(1).map_or(0, |first| if first & 0x80 == 0 { 0 } else { first & 0x7f });
        der = der.get(2 + usize::from(length_bytes)..).unwrap_or_default();
    }
    // What is no DER at all is left for rustls to refuse.
    der.first().is_none_or(|first| *first == tag || ![0x02, 0x30].contains(first))
}

fn uses_p521(der: &[u8]) -> bool {
    der.windows(P521_OID.len()).any(|window| window == P521_OID)
}

/// Adds what a client's certificate most likely has wrong, where rustls gives only a code.
fn explain(error: io::Error) -> io::Error {
    let text = error.to_string();
    let hint = if text.contains("UnsupportedCertVersion") {
        OLD_CERTIFICATE
    } else if text.contains("UnsupportedSignatureAlgorithm") || text.contains("no certificates") {
        "a certificate is required, and neither its key nor its authority's may be on the curve P-521"
    } else {
        return error;
    };
    io::Error::new(error.kind(), format!("the client's certificate is refused ({text}): {hint}"))
}

/// Every item of one kind in a PEM file, and at least one.
fn read_pem<T: PemObject>(path: PathBuf) -> Result<Vec<T>, TlsError> {
    match T::pem_file_iter(&path).and_then(Iterator::collect::<Result<Vec<T>, _>>) {
        Ok(items) if items.is_empty() => Err(pem::Error::NoItemsFound),
        other => other,
    }
    .map_err(|cause| TlsError::File { path, cause })
}
