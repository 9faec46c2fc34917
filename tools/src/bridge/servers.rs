//! The NATS servers that the user named. A password or a token is kept apart from its address, so
//! that printing an address is always safe.

use std::fmt;

use percent_encoding::percent_decode_str;
use serde_json::Value;
use url::Url;

const DEFAULT_PORT: u16 = 4222;

/// URLs between commas, as they were written. Only [`reveal`](Self::reveal) shows their secrets.
#[derive(Clone, Default)]
pub struct Urls(String);

impl From<String> for Urls {
    fn from(text: String) -> Self {
        Self(text)
    }
}

impl Urls {
    pub fn reveal(&self) -> &str {
        &self.0
    }

    /// An error is worded to follow the setting's name. It never quotes the URLs.
    pub fn servers(&self) -> Result<Vec<Server>, String> {
        let several = self.0.contains(',');
        if self.0.contains(char::is_control) {
            return Err("has a control character".into());
        }
        let server =
            |url: &str| Server::parse(url.trim()).filter(|_| !several || url.contains("://"));
        let mut servers: Vec<_> = self.0.split(',').map(server).collect::<Option<_>>().ok_or(
            "must be URLs such as nats://host:4222 or tls://user:password@host:4222; \
             in a password, write any of , / ? # @ % as a percent escape",
        )?;
        // Falling back to a server without TLS would send it the password in plain text.
        let requires_tls = servers.iter().any(|server| server.requires_tls);
        servers.iter_mut().for_each(|server| server.requires_tls = requires_tls);
        Ok(servers)
    }
}

impl fmt::Debug for Urls {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("Urls(..)")
    }
}

pub struct Server {
    /// Without the login.
    url: Url,
    /// Whether any URL of its list starts with `tls://`.
    pub requires_tls: bool,
    /// A user and a password, or a token alone.
    login: Option<(String, Option<String>)>,
}

impl Server {
    fn parse(url: &str) -> Option<Self> {
        let scheme = if url.contains("://") { "" } else { "nats://" };
        let mut url = Url::parse(&format!("{scheme}{url}")).ok()?;
        let decode = |text| percent_decode_str(text).decode_utf8_lossy().into_owned();
        let user = Some(url.username()).filter(|user| !user.is_empty());
        let login = user.map(|user| (decode(user), url.password().map(decode)));
        // With any of these, part of a password may have been taken for the host.
        let has_tail = url.path().len() > 1 || url.query().or(url.fragment()).is_some();
        if has_tail || !matches!(url.scheme(), "nats" | "tls") || url.host_str()?.is_empty() {
            return None;
        }
        url.set_password(None).and(url.set_username("")).ok()?;
        Some(Self { requires_tls: url.scheme() == "tls", url, login })
    }

    /// A name or an address, without the brackets of IPv6.
    pub fn host(&self) -> &str {
        self.url.host_str().unwrap_or_default().trim_matches(['[', ']'])
    }

    pub fn port(&self) -> u16 {
        self.url.port().unwrap_or(DEFAULT_PORT)
    }

    /// Adds the URL's login to a `CONNECT`.
    pub fn log_in(&self, connect: &mut Value) {
        match self.login.clone() {
            Some((user, Some(password))) => {
                connect["user"] = user.into();
                connect["pass"] = password.into();
            }
            Some((token, None)) => connect["auth_token"] = token.into(),
            None => {}
        }
    }
}

impl fmt::Display for Server {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let url = self.url.as_str();
        let hidden = if self.login.is_some() { "://***@" } else { "://" };
        f.write_str(&url.replacen("://", hidden, 1))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn shown(urls: &str) -> Result<Vec<String>, String> {
        Ok(Urls(urls.into()).servers()?.iter().map(Server::to_string).collect())
    }

    #[test]
    fn no_part_of_a_secret_is_shown_however_the_url_is_written() {
        let both = shown("nats://me:secret@a:1, tls://secret@[::1]").unwrap();
        assert_eq!(both, ["nats://***@a:1", "tls://***@[::1]"]);
        assert_eq!(shown("me:secret@a").unwrap(), ["nats://***@a"]);
        for url in [
            "",
            "nats://secret/x@a",
            "nats://secret#x@a",
            "nats://secret?x@a",
            "nats://secret,x@a",
            "nats://me:secret@a:port",
            "ws://secret@a",
            "secret://a",
        ] {
            assert!(!shown(url).unwrap_err().contains("secret"), "{url}");
        }
    }
}
