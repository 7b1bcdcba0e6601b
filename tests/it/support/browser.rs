//! Enough of a browser to fill in the pages: cookies, forms and local redirects.

use std::collections::BTreeMap;

use reqwest::{Method, RequestBuilder};

use super::{Answer, CHALLENGE, PASSWORD, Site};

#[derive(Clone)]
pub struct Browser {
    pub site: Site,
    pub cookies: BTreeMap<String, String>,
    pub user: String,
    pub password: String,
}

impl Browser {
    pub fn new(site: Site, user: &str) -> Self {
        Self { site, cookies: BTreeMap::new(), user: user.into(), password: PASSWORD.into() }
    }

    /// A code request with PKCE. `changes` replace its parameters, and an empty value removes one.
    pub fn authorization_path(client: &str, changes: &[(&str, &str)]) -> String {
        let usual = [
            ("response_type", "code"),
            ("client_id", client),
            ("state", "s1"),
            ("code_challenge", CHALLENGE),
            ("code_challenge_method", "S256"),
        ];
        let kept =
            usual.iter().filter(|(name, _)| changes.iter().all(|(changed, _)| changed != name));
        let pairs = kept.chain(changes).filter(|(_, value)| !value.is_empty());
        format!(
            "/oauth/authorize?{}",
            form_urlencoded::Serializer::new(String::new()).extend_pairs(pairs).finish()
        )
    }

    pub fn cookie_header(&self) -> String {
        let cookies = self.cookies.iter().map(|(name, value)| format!("{name}={value}"));
        cookies.collect::<Vec<_>>().join("; ")
    }

    pub async fn send(&mut self, mut request: RequestBuilder) -> Answer {
        loop {
            let answer = Answer::to(request.header("cookie", self.cookie_header())).await;
            for cookie in answer.headers.get_all("set-cookie") {
                let pair = cookie.to_str().unwrap().split(';').next().unwrap();
                let (name, value) = pair.split_once('=').unwrap();
                self.cookies.insert(name.into(), value.into());
            }
            match answer.header("location") {
                path if path.starts_with('/') => request = self.site.request(Method::GET, &path),
                _ => return answer,
            }
        }
    }

    pub async fn open(&mut self, path: &str) -> Answer {
        self.send(self.site.request(Method::GET, path)).await
    }

    /// Submits the page's form that has the last of `fields`.
    pub async fn submit(&mut self, page: &Answer, fields: &[(&str, &str)]) -> Answer {
        let wanted = format!("name=\"{}\"", fields.last().unwrap().0);
        let form = page.text.split("<form").skip(1).find(|form| form.contains(&wanted));
        let form = form.unwrap_or_else(|| panic!("no form with {wanted} in {page:?}"));
        let hidden = form.split("<input type=\"hidden\"").skip(1);
        let mut values: Vec<_> =
            hidden.map(|tag| (attribute(tag, "name"), attribute(tag, "value"))).collect();
        values.extend(fields.iter().map(|(name, value)| (name.to_string(), value.to_string())));
        self.send(self.site.request(Method::POST, &attribute(form, "action")).form(&values)).await
    }

    pub async fn sign_in(&mut self, page: &Answer) -> Answer {
        let (user, password) = (self.user.clone(), self.password.clone());
        self.submit(page, &[("username", &user), ("password", &password)]).await
    }

    /// Opens a page, and signs in if it asks.
    pub async fn visit(&mut self, path: &str) -> Answer {
        match self.open(path).await {
            page if page.text.contains("name=\"password\"") => self.sign_in(&page).await,
            answer => answer,
        }
    }

    /// Opens a page, signs in if it asks, and allows if it asks.
    pub async fn allow(&mut self, path: &str) -> Answer {
        match self.visit(path).await {
            page if page.text.contains("name=\"decision\"") => {
                self.submit(&page, &[("decision", "allow")]).await
            }
            answer => answer,
        }
    }

    pub async fn consent_page(&mut self, client: &str, changes: &[(&str, &str)]) -> Answer {
        self.visit(&Self::authorization_path(client, changes)).await
    }

    pub async fn authorize(&mut self, client: &str, changes: &[(&str, &str)]) -> Answer {
        self.allow(&Self::authorization_path(client, changes)).await
    }
}

fn attribute(html: &str, name: &str) -> String {
    let (_, rest) = html.split_once(&format!(" {name}=\"")).unwrap();
    rest.split('"').next().unwrap().replace("&amp;", "&")
}
