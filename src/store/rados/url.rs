//! `rados://POOL/NAME?conf=PATH&user=NAME`, which stands where a directory's path does.

use std::fmt;
use std::path::{Path, PathBuf};

const SCHEME: &str = "rados://";

/// No message repeats the URL, since someone may have put a key in it.
#[derive(Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadUrl {
    #[error("{0}:// is not supported. A library is a directory, or rados://POOL/NAME")]
    Scheme(String),
    #[error("a library in Ceph is rados://POOL/NAME, each of letters, digits and . _ -")]
    Form,
    #[error(
        "a rados:// URL takes only conf=PATH and user=NAME, once each. Keys belong in Ceph's keyring"
    )]
    Option,
}

/// How to reach a cluster. What is absent comes from Ceph's usual files and variables.
#[derive(Clone, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct ClusterAccess {
    pub conf: Option<String>,
    pub user: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub struct Url {
    pub pool: String,
    pub name: String,
    pub access: ClusterAccess,
}

fn is_plain(word: &str) -> bool {
    word.chars().any(|c| c != '.')
        && word.chars().all(|c| c.is_ascii_alphanumeric() || "._-".contains(c))
}

/// Whether a path is a library in Ceph, or a file of one.
pub fn is_remote(path: &Path) -> bool {
    path.as_os_str().as_encoded_bytes().starts_with(SCHEME.as_bytes())
}

/// Checks what a user has typed, if it is a URL. A relative `conf` starts from `base`.
pub fn parse_url(text: &str, base: &Path) -> Result<Option<PathBuf>, BadUrl> {
    let is_scheme =
        |word: &str| word.chars().all(|c| c.is_ascii_alphanumeric() || "+-.".contains(c));
    let Some((scheme, rest)) = text.split_once("://").filter(|(scheme, _)| is_scheme(scheme))
    else {
        return if text.starts_with("rados:") { Err(BadUrl::Form) } else { Ok(None) };
    };
    if !scheme.eq_ignore_ascii_case("rados") {
        return Err(BadUrl::Scheme(scheme.to_owned()));
    }
    let mut url = Url::parse(rest)?;
    let absolute = |conf: String| base.join(conf).components().collect::<PathBuf>();
    url.access.conf = url.access.conf.map(|conf| absolute(conf).to_string_lossy().into_owned());
    Ok(Some(url.to_string().into()))
}

/// The URL of another library in the same pool, if `path` is a URL.
pub fn sibling_url(path: &Path, rename: impl FnOnce(&str) -> String) -> Option<PathBuf> {
    let url = Url::of(path).ok()?;
    Some(Url { name: rename(&url.name), ..url }.to_string().into())
}

impl Url {
    pub fn of(directory: &Path) -> Result<Self, BadUrl> {
        Self::parse(directory.to_str().and_then(|it| it.strip_prefix(SCHEME)).ok_or(BadUrl::Form)?)
    }

    fn parse(text: &str) -> Result<Self, BadUrl> {
        let (place, query) = text.split_once('?').unwrap_or((text, ""));
        let place = place.trim_end_matches('/').split_once('/');
        let (pool, name) =
            place.filter(|it| is_plain(it.0) && is_plain(it.1)).ok_or(BadUrl::Form)?;
        let mut access = ClusterAccess::default();
        for option in query.split_terminator('&') {
            let earlier = match option.split_once('=') {
                Some(("conf", path)) if Path::new(path).file_name().is_some() => {
                    access.conf.replace(path.into())
                }
                Some(("user", user)) if is_plain(user.trim_start_matches("client.")) => {
                    access.user.replace(user.trim_start_matches("client.").into())
                }
                _ => return Err(BadUrl::Option),
            };
            earlier.map_or(Ok(()), |_| Err(BadUrl::Option))?;
        }
        Ok(Self { pool: pool.into(), name: name.into(), access })
    }
}

impl fmt::Display for Url {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{SCHEME}{}/{}", self.pool, self.name)?;
        let options = [("conf", &self.access.conf), ("user", &self.access.user)];
        let given = options.into_iter().filter_map(|(key, value)| Some((key, value.as_ref()?)));
        given.zip(['?', '&']).try_for_each(|((key, value), mark)| write!(f, "{mark}{key}={value}"))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_url_is_put_in_one_form_and_survives_as_a_path() {
        let parse = |text| parse_url(text, Path::new("/base"));
        let path = parse("RADOS://p/n/?user=client.u&conf=./c.conf").unwrap().unwrap();
        assert_eq!(path.to_str(), Some("rados://p/n?conf=/base/c.conf&user=u"));
        assert_eq!(
            Url::of(path.join("label").parent().unwrap()).unwrap().to_string(),
            path.to_str().unwrap()
        );
        assert_eq!(parse("./a://b"), Ok(None));
        assert_eq!(parse("s3://b/k"), Err(BadUrl::Scheme("s3".into())));
        for text in ["rados://p", "rados://p/a/b", "rados://u:secret@p/n", "rados://p/.."] {
            assert_eq!(parse(text), Err(BadUrl::Form), "{text}");
        }
        for text in ["rados://p/n?key=secret", "rados://p/n?user=a&user=b", "rados://p/n?conf="] {
            assert_eq!(parse(text), Err(BadUrl::Option), "{text}");
        }
    }
}
