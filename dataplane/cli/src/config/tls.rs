//! The `[tls]` table. Its files are read, and a certificate made, only once something needs them.

use std::collections::HashMap;
use std::io::ErrorKind;
use std::net::SocketAddr;
use std::path::{Path, PathBuf};

use rustls_pki_types::pem::{self, PemObject};
use rustls_pki_types::{CertificateDer, PrivateKeyDer};
use tidemark_apps::{ClientTls, Identity, KeyKind, ServerTls, SpecError, TlsSettings, TlsVersion};

use crate::reader::{LimitedFile, Reader, Subjects, decode, named};

/// A bundle of every public authority is a twentieth of this.
const LONGEST_FILE: usize = 4 << 20;
const KEYS: [&str; 10] = [
    "version",
    "ciphers",
    "groups",
    "resume",
    "cert",
    "key",
    "key_type",
    "ca",
    "insecure",
    "server_name",
];

named!(TlsVersion { "any" => Any, "1.2" => V12, "1.3" => V13 });
named!(KeyKind { "p256" => P256, "p384" => P384, "rsa2048" => Rsa2048, "rsa4096" => Rsa4096 });

/// Which ends of its connections a process has.
#[derive(Clone, Copy, Default, PartialEq)]
pub enum Ends {
    Client,
    Server,
    /// The certificate is then the server's, and the client verifies only against a `ca` that is given.
    #[default]
    Both,
}

/// The key at fault, and what is wrong with it.
type Fault = (&'static str, String);

#[derive(Default)]
pub struct Tls {
    ends: Ends,
    /// All but what comes from files.
    settings: TlsSettings,
    files: HashMap<&'static str, PathBuf>,
    key_kind: KeyKind,
    server_name: Option<String>,
    subjects: Subjects,
    client: Option<ClientTls>,
    server: Option<ServerTls>,
}

impl Tls {
    pub fn read(keys: &mut Reader, ends: Ends) -> Tls {
        keys.table("tls", |keys| {
            let mut tls = Tls { ends, ..Tls::default() };
            tls.subjects = keys.subjects();
            let settings = &mut tls.settings;
            keys.update("version", &mut settings.version);
            (settings.ciphers, settings.groups) =
                (keys.short_list("ciphers", 64), keys.short_list("groups", 64));
            keys.update("resume", &mut settings.resume);
            for key in ["cert", "key", "ca"] {
                let path = keys.get(key, None::<PathBuf>);
                tls.files.extend(path.map(|path| (key, keys.beside(key, &path))));
            }
            keys.update("key_type", &mut tls.key_kind);
            keys.update("insecure", &mut settings.insecure);
            keys.update("server_name", &mut tls.server_name);
            settings.key_log = key_log().is_some();
            tls
        })
    }

    fn refuse(&self, keys: &mut Reader, (key, why): Fault) {
        keys.refuse_as(&self.subjects.of(key), why);
    }

    /// Tells the user of keys that nothing has needed.
    pub fn remark_if_unused(&self, keys: &mut Reader) {
        let given = KEYS.iter().find_map(|key| self.subjects.of_given(key));
        if let (Some(subject), None, None) = (given, &self.client, &self.server) {
            keys.note(format!(
                "{subject}: it has no effect without an https:// URL, --tls or the service https"
            ));
        }
    }

    /// TLS for a workload. `names` are those of the targets that have one.
    pub fn client(
        &mut self,
        keys: &mut Reader,
        names: &[(Option<SocketAddr>, &str)],
    ) -> Option<ClientTls> {
        if self.client.is_none() && !keys.has_refused() {
            self.client = self.make_client().map_err(|fault| self.refuse(keys, fault)).ok();
        }
        let mut client = self.client.clone()?;
        let named = match &self.server_name {
            Some(name) => client.set_name(None, name),
            None => names.iter().try_for_each(|(target, name)| client.set_name(*target, name)),
        };
        named.map_err(|error| self.refuse(keys, (error.field, error.problem))).ok()?;
        Some(client)
    }

    fn make_client(&self) -> Result<ClientTls, Fault> {
        let mut settings = self.settings.clone();
        if self.ends != Ends::Server {
            settings.authorities = self.authorities()?;
        }
        if self.ends == Ends::Client {
            settings.identity = self.identity()?;
            if settings.authorities.is_empty() && !settings.insecure {
                let found = rustls_native_certs::load_native_certs().certs;
                settings.authorities =
                    found.iter().map(|certificate| certificate.to_vec()).collect();
            }
        } else {
            settings.insecure |= settings.authorities.is_empty();
            // The server writes the same lines.
            settings.key_log = false;
        }
        ClientTls::new(&settings).map_err(|error| (error.field, error.problem))
    }

    /// TLS for a service. With no `cert`, it makes one for `addresses`.
    pub fn server(&mut self, keys: &mut Reader, addresses: &[String]) -> Option<ServerTls> {
        if self.server.is_none() && !keys.has_refused() {
            self.server =
                self.make_server(addresses).map_err(|fault| self.refuse(keys, fault)).ok();
            if self.ends == Ends::Server && !self.files.contains_key("cert") {
                keys.note("with no --cert, the server has made its own certificate, so clients need --insecure".into());
            }
        }
        self.server.clone()
    }

    fn make_server(&self, addresses: &[String]) -> Result<ServerTls, Fault> {
        let (mut settings, fault) =
            (self.settings.clone(), |error: SpecError| (error.field, error.problem));
        let names = Vec::from_iter(addresses.iter().chain(&self.server_name).cloned());
        settings.identity = Some(match self.identity()? {
            Some(identity) => identity,
            None => Identity::self_signed(&names, self.key_kind).map_err(fault)?,
        });
        if self.ends == Ends::Server {
            settings.authorities = self.authorities()?;
        }
        ServerTls::new(&settings).map_err(fault)
    }

    fn authorities(&self) -> Result<Vec<Vec<u8>>, Fault> {
        self.files
            .get("ca")
            .map_or(Ok(Vec::new()), |path| certificates(path).map_err(|why| ("ca", why)))
    }

    /// With no `key`, the certificate's file must hold the key too.
    fn identity(&self) -> Result<Option<Identity>, Fault> {
        let (cert, key) = match (self.files.get("cert"), self.files.get("key")) {
            (None, None) => return Ok(None),
            (None, Some(_)) => {
                return Err(("key", "it needs its certificate; give --cert too".into()));
            }
            (Some(cert), key) => (cert, key.unwrap_or(cert)),
        };
        let holder = if self.files.contains_key("key") { "key" } else { "cert" };
        let chain = certificates(cert).map_err(|why| ("cert", why))?;
        let key = private_key(key).map_err(|why| (holder, why))?;
        Identity::new(chain, key)
            .map(Some)
            .map_err(|error| (if error.field == "key" { holder } else { "cert" }, error.problem))
    }
}

/// The file that `SSLKEYLOGFILE` names.
pub fn key_log() -> Option<PathBuf> {
    std::env::var_os("SSLKEYLOGFILE").filter(|path| !path.is_empty()).map(PathBuf::from)
}

enum Encoded {
    Der(Vec<u8>),
    Pem(String),
}

fn read(path: &Path) -> Result<Encoded, String> {
    let bytes = LimitedFile::open(path, LONGEST_FILE).and_then(LimitedFile::read_all);
    let bytes = bytes.map_err(|why| match why.kind() {
        ErrorKind::FileTooLarge => format!("it is over the limit of {} MiB", LONGEST_FILE >> 20),
        _ => format!("cannot read it: {why}"),
    })?;
    // A DER file is one SEQUENCE, whose length takes more than a byte or is all the rest.
    if matches!(bytes[..], [0x30, length, ..] if length > 0x80 || usize::from(length) + 2 == bytes.len())
    {
        return Ok(Encoded::Der(bytes));
    }
    let text = decode(bytes).map_err(|why| why.to_string())?;
    Ok(Encoded::Pem(text.lines().flat_map(|line| [line.trim(), "\n"]).collect()))
}

/// A parser's complaint may quote a line, which must not happen to a key.
const DAMAGED: &str = "its PEM is cut short or damaged; copy the file again";

fn certificates(path: &Path) -> Result<Vec<Vec<u8>>, String> {
    let text = match read(path)? {
        Encoded::Der(certificate) => return Ok(vec![certificate]),
        Encoded::Pem(text) => text,
    };
    let all = CertificateDer::pem_slice_iter(text.as_bytes())
        .map(|certificate| certificate.map(|it| it.to_vec()));
    match all.collect::<Result<Vec<_>, _>>() {
        Ok(all) if all.is_empty() => Err("it holds no certificate; give one in PEM or DER".into()),
        all => all.map_err(|_| DAMAGED.into()),
    }
}

fn private_key(path: &Path) -> Result<Vec<u8>, String> {
    match read(path)? {
        Encoded::Der(key) => Ok(key),
        Encoded::Pem(text) if text.contains("BEGIN ENCRYPTED") || text.contains(",ENCRYPTED") => {
            Err("the key has a passphrase; remove that with: openssl pkey -in KEY -out PLAIN"
                .into())
        }
        Encoded::Pem(text) => match PrivateKeyDer::from_pem_slice(text.as_bytes()) {
            Ok(key) => Ok(key.secret_der().to_vec()),
            Err(pem::Error::NoItemsFound) => {
                Err("it holds no private key; give that with --key, in PEM or DER".into())
            }
            Err(_) => Err(DAMAGED.into()),
        },
    }
}
