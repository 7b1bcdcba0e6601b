//! An HTTP client's view of a server.

use std::collections::HashMap;

use reqwest::{Method, RequestBuilder};
use serde_json::Value;

use super::{Browser, SECRET, VERIFIER, assert_has};

pub fn http() -> reqwest::ClientBuilder {
    reqwest::Client::builder()
        .redirect(reqwest::redirect::Policy::none())
        .no_proxy()
        .tls_certs_only([])
}

#[derive(Clone)]
pub struct Site {
    pub url: String,
    pub http: reqwest::Client,
    headers: Vec<(&'static str, String)>,
}

pub struct Tokens {
    pub access: String,
    pub refresh: String,
}

impl Site {
    pub fn new(url: String) -> Self {
        Self { url, http: http().build().unwrap(), headers: Vec::new() }
    }

    /// The same site, with a header on every request.
    pub fn with_header(&self, name: &'static str, value: impl Into<String>) -> Self {
        let mut site = self.clone();
        site.headers.push((name, value.into()));
        site
    }

    pub fn seen_from(&self, address: &str) -> Self {
        self.with_header("x-forwarded-for", address)
    }

    pub fn request(&self, method: Method, path: &str) -> RequestBuilder {
        let request = self.http.request(method, format!("{}{path}", self.url));
        self.headers.iter().fold(request, |request, (name, value)| request.header(*name, value))
    }

    pub async fn get(&self, path: &str) -> Answer {
        Answer::to(self.request(Method::GET, path)).await
    }

    pub async fn post(&self, path: &str, form: &[(&str, &str)]) -> Answer {
        Answer::to(self.request(Method::POST, path).form(form)).await
    }

    pub async fn post_with(
        &self,
        path: &str,
        id: &str,
        secret: &str,
        form: &[(&str, &str)],
    ) -> Answer {
        Answer::to(self.request(Method::POST, path).basic_auth(id, Some(secret)).form(form)).await
    }

    /// As a confidential client of the tests, or as a public one if its id ends in `cli`.
    pub async fn post_as(&self, path: &str, client: &str, form: &[(&str, &str)]) -> Answer {
        if client.ends_with("cli") {
            self.post(path, &[form, &[("client_id", client)]].concat()).await
        } else {
            self.post_with(path, client, SECRET, form).await
        }
    }

    pub async fn grant(&self, client: &str, grant_type: &str, form: &[(&str, &str)]) -> Answer {
        self.post_as("/oauth/token", client, &[&[("grant_type", grant_type)], form].concat()).await
    }

    pub async fn client_credentials(&self, id: &str, secret: &str) -> Answer {
        self.post_with("/oauth/token", id, secret, &[("grant_type", "client_credentials")]).await
    }

    pub async fn job_token(&self) -> String {
        self.client_credentials("job", SECRET).await.field("access_token")
    }

    pub async fn redeem(&self, client: &str, code: &str) -> Answer {
        self.grant(client, "authorization_code", &[("code", code), ("code_verifier", VERIFIER)])
            .await
    }

    pub async fn refresh(&self, client: &str, token: &str) -> Answer {
        self.grant(client, "refresh_token", &[("refresh_token", token)]).await
    }

    pub async fn revoke(&self, client: &str, token: &str) -> Answer {
        self.post_as("/oauth/revoke", client, &[("token", token)]).await
    }

    pub async fn introspect(&self, client: &str, token: &str) -> Value {
        self.post_as("/oauth/introspect", client, &[("token", token)]).await.expect(200).json()
    }

    pub async fn is_active(&self, token: &str) -> bool {
        self.introspect("api", token).await["active"].as_bool().unwrap()
    }

    pub async fn metadata(&self) -> Value {
        self.get("/.well-known/oauth-authorization-server").await.expect(200).json()
    }

    /// Calls `/api`.
    pub async fn call(&self, token: &str) -> Answer {
        Answer::to(self.request(Method::GET, "/api").bearer_auth(token)).await
    }

    pub fn browser(&self, user: &str) -> Browser {
        Browser::new(self.clone(), user)
    }

    pub async fn code(&self, client: &str) -> String {
        self.browser("ann").authorize(client, &[]).await.redirected("code")
    }

    pub async fn tokens_of(&self, user: &str, client: &str) -> Tokens {
        let code = self.browser(user).authorize(client, &[]).await.redirected("code");
        self.redeem(client, &code).await.tokens()
    }

    pub async fn tokens(&self, client: &str) -> Tokens {
        self.tokens_of("ann", client).await
    }
}

#[derive(Debug)]
pub struct Answer {
    pub status: u16,
    pub headers: http::HeaderMap,
    pub text: String,
}

impl Answer {
    pub async fn to(request: RequestBuilder) -> Self {
        Self::try_to(request).await.unwrap()
    }

    pub async fn try_to(request: RequestBuilder) -> reqwest::Result<Self> {
        let response = request.send().await?;
        let (status, headers) = (response.status().as_u16(), response.headers().clone());
        Ok(Self { status, headers, text: response.text().await? })
    }

    #[track_caller]
    pub fn expect(&self, status: u16) -> &Self {
        assert_eq!(self.status, status, "{self:?}");
        self
    }

    /// Checks an OAuth error, and that its description names the cause.
    #[track_caller]
    pub fn expect_error(&self, status: u16, code: &str, cause: &str) -> &Self {
        assert_eq!(self.expect(status).json()["error"], code, "{self:?}");
        assert_has(&self.json()["error_description"], cause);
        self
    }

    /// Checks a page that is no redirect.
    #[track_caller]
    pub fn expect_page(&self, status: u16, text: &str) -> &Self {
        assert!(self.expect(status).header("content-type").starts_with("text/html"), "{self:?}");
        assert_eq!(self.header("location"), "");
        assert_has(&self.text, text);
        self
    }

    #[track_caller]
    pub fn json(&self) -> Value {
        serde_json::from_str(&self.text).unwrap_or_else(|_| panic!("not JSON: {self:?}"))
    }

    /// A string in the JSON of a successful answer.
    #[track_caller]
    pub fn field(&self, name: &str) -> String {
        let value = self.json()[name].as_str().filter(|_| self.status < 300).map(String::from);
        value.unwrap_or_else(|| panic!("no {name} in {self:?}"))
    }

    #[track_caller]
    pub fn tokens(&self) -> Tokens {
        Tokens { access: self.field("access_token"), refresh: self.field("refresh_token") }
    }

    /// All of a header's values, or nothing.
    pub fn header(&self, name: &str) -> String {
        let values = self.headers.get_all(name).iter();
        values.map(|value| String::from_utf8_lossy(value.as_bytes())).collect::<Vec<_>>().join(", ")
    }

    /// The parameters of a redirect: those in its fragment if it has one, else those in its query.
    #[track_caller]
    pub fn parameters(&self) -> HashMap<String, String> {
        assert!(matches!(self.status, 302 | 303), "not a redirect: {self:?}");
        let location = self.header("location");
        let (_, encoded) = location.split_once('#').or(location.split_once('?')).unwrap();
        form_urlencoded::parse(encoded.as_bytes()).into_owned().collect()
    }

    #[track_caller]
    pub fn redirected(&self, name: &str) -> String {
        let value = self.parameters().remove(name);
        value.unwrap_or_else(|| panic!("no {name} in {}", self.header("location")))
    }
}
