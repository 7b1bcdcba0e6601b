use reqwest::header::{COOKIE, LOCATION, SET_COOKIE};
use reqwest::{RequestBuilder, Response};
use serde_json::{Value, json};
use tempfile::TempDir;

use crate::oauth_store::SqlxStore;
use crate::{app, login};

/// RFC 7636, Appendix B.
const VERIFIER: &str = "dBjftJeZ4CVP-mB92K27uhbUJU1p1r_wW1gFWFOEjXk";
const CHALLENGE: &str = "E9Melhoa2OwvFrEMTJguCHaoeK1t8URWbuGJSstw-cM";

/// The running app, and a browser with its cookies.
struct TestApp {
    url: String,
    http: reqwest::Client,
    cookies: Vec<String>,
    _folder: TempDir,
}

impl TestApp {
    async fn start() -> Self {
        let folder = TempDir::new().unwrap();
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let url = format!("http://{}", listener.local_addr().unwrap());
        let pool = app::open_database(&folder.path().join("notes.db")).await.unwrap();
        login::add_user(&pool, "ann", "correct horse".into()).await.unwrap();
        tokio::spawn(app::serve(listener, app::router(&url, pool, "secret").await.unwrap()));
        let http =
            reqwest::Client::builder().redirect(reqwest::redirect::Policy::none()).no_proxy();
        Self { url, http: http.build().unwrap(), cookies: Vec::new(), _folder: folder }
    }

    fn get(&self, path: &str) -> RequestBuilder {
        self.http.get(format!("{}{path}", self.url))
    }

    fn post(&self, path: &str) -> RequestBuilder {
        self.http.post(format!("{}{path}", self.url))
    }

    async fn browse(&mut self, request: RequestBuilder) -> Response {
        let response = request.header(COOKIE, self.cookies.join("; ")).send().await.unwrap();
        for cookie in response.headers().get_all(SET_COOKIE) {
            self.cookies.extend(cookie.to_str().unwrap().split(';').next().map(String::from));
        }
        response
    }

    /// Asks for both scopes of notes, signs in as ann, and grants `selected`.
    async fn access_token(&mut self, selected: &str) -> String {
        let location =
            |response: Response| response.headers()[LOCATION].to_str().unwrap().to_owned();
        let authorize = format!(
            "/oauth/authorize?response_type=code&client_id=notes-cli&scope=notes:read+notes:write\
             &code_challenge={CHALLENGE}&code_challenge_method=S256"
        );
        let login = location(self.browse(self.get(&authorize)).await);
        let wrong = self.post(&login).form(&[("name", "ann"), ("password", "wrong")]);
        assert_eq!(self.browse(wrong).await.status(), 403);
        let sign_in = self.post(&login).form(&[("name", "ann"), ("password", "correct horse")]);
        let consent = location(self.browse(sign_in).await);
        let page = self.browse(self.get(&consent)).await.text().await.unwrap();
        assert!(page.contains("Signed in as ann"), "{page}");

        let form_token = between(&page, "name=\"form_token\" value=\"", '"');
        let mut answer = vec![("form_token", form_token), ("decision", "allow_selected")];
        answer.extend(selected.split(' ').map(|scope| ("scope", scope)));
        let callback = location(self.browse(self.post(&consent).form(&answer)).await);
        let tokens = json_of(self.post("/oauth/token").form(&[
            ("grant_type", "authorization_code"),
            ("client_id", "notes-cli"),
            ("code", between(&callback, "code=", '&')),
            ("code_verifier", VERIFIER),
        ]));
        tokens.await["access_token"].as_str().unwrap().into()
    }
}

fn between<'a>(text: &'a str, start: &str, end: char) -> &'a str {
    text.split_once(start).unwrap().1.split(end).next().unwrap()
}

async fn json_of(request: RequestBuilder) -> Value {
    request.send().await.unwrap().json().await.unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn sqlx_store_passes_the_conformance_suite() {
    let folder = TempDir::new().unwrap();
    let pool = app::open_database(&folder.path().join("notes.db")).await.unwrap();
    tower_oauth::store::conformance::run(SqlxStore::new(pool)).await;
}

#[tokio::test]
async fn user_adds_a_note_and_the_status_page_counts_it_with_a_token_of_its_own() {
    let mut app = TestApp::start().await;
    let token = app.access_token("notes:read notes:write").await;
    let added = app.post("/api/notes").bearer_auth(&token).body("Buy milk").send().await.unwrap();
    assert_eq!(added.status(), 201);
    assert_eq!(json_of(app.get("/api/notes").bearer_auth(&token)).await, json!(["Buy milk"]));

    assert_eq!(app.get("/api/stats").send().await.unwrap().status(), 401);
    assert_eq!(app.get("/status").send().await.unwrap().text().await.unwrap(), "Notes: 1\n");
}

#[tokio::test]
async fn scope_that_the_user_left_out_is_refused_in_the_apps_own_words() {
    let mut app = TestApp::start().await;
    let token = app.access_token("notes:read").await;
    assert_eq!(json_of(app.get("/api/notes").bearer_auth(&token)).await, json!([]));

    let refusal = app.post("/api/notes").bearer_auth(&token).send().await.unwrap();
    assert_eq!(refusal.status(), 403);
    let expected = json!({"message": "the token lacks a scope that this request needs"});
    assert_eq!(refusal.json::<Value>().await.unwrap(), expected);
}

#[tokio::test]
async fn openapi_document_names_the_scope_that_each_routes_guard_asks_for() {
    let app = TestApp::start().await;
    let document = json_of(app.get("/openapi.json")).await;
    for (path, method, request, scope) in [
        ("/api/notes", "get", app.get("/api/notes"), "notes:read"),
        ("/api/notes", "post", app.post("/api/notes"), "notes:write"),
        ("/api/stats", "get", app.get("/api/stats"), "stats:read"),
    ] {
        assert_eq!(document["paths"][path][method]["security"], json!([{"oauth": [scope]}]));
        let refusal = request.send().await.unwrap();
        let challenge = refusal.headers()["www-authenticate"].to_str().unwrap();
        assert_eq!(between(challenge, "scope=\"", '"'), scope);
    }
    let metadata = json_of(app.get("/.well-known/oauth-authorization-server")).await;
    let flows = &document["components"]["securitySchemes"]["oauth"]["flows"];
    assert_eq!(flows["authorizationCode"]["tokenUrl"], metadata["token_endpoint"]);
}
