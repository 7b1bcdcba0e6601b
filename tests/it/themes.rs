//! Pages that belong to the operator, in the reader's language.

use tower_oauth::server::{PageKind, Theme};

use crate::docs::files;
use crate::openid::{path, with_openid};
use crate::support::root;
use crate::support::*;

const LOGO: &str = r#"<svg xmlns="http://www.w3.org/2000/svg" width="40" height="40"><circle cx="20" cy="20" r="18" fill="teal"/></svg>"#;

fn theme() -> Theme {
    let scopes = "msgid \"Read your notes\"\nmsgstr \"메모 읽기\"";
    Theme::new()
        .name("Example <Corp>")
        .logo("image/svg+xml", LOGO)
        .stylesheet("header { color: teal }\r\n")
        .language("ko", scopes)
}

async fn themed(theme: Theme) -> World {
    World::with(|builder| with_openid(builder).device_grant().theme(theme)).await
}

/// Every kind of page, as one browser meets them.
async fn tour(site: &Site) -> Vec<Answer> {
    let mut browser = site.browser("zoe");
    let mut pages = vec![
        browser.open(&path(&[])).await,
        browser.visit(&path(&[("scope", "openid email read")])).await,
    ];
    for path in [
        "/oauth/account",
        "/oauth/device?user_code=x",
        "/oauth/authorize?client_id=nobody",
        "/oauth/logout",
    ] {
        pages.push(browser.open(path).await);
    }
    pages.push(browser.submit(&pages[5], &[("logout", "yes")]).await);
    pages
}

#[tokio::test]
async fn every_page_has_the_operators_look_and_no_english_in_korean() {
    let world = themed(theme()).await;
    for page in tour(&world.with_header("accept-language", "fr, ko-KR;q=0.9, en;q=0.8")).await {
        for part in [
            "<html lang=\"ko\">",
            "Example &lt;Corp&gt;</header>",
            "src=\"data:image/svg+xml;base64,",
            "header { color: teal }",
        ] {
            assert_has(&page.text, part);
        }
        let main = page.text.split_once("<main>").unwrap().1;
        let text: String = main.split('<').filter_map(|tag| Some(tag.split_once('>')?.1)).collect();
        let names = ["zoe", "rp.example", "rp", API, "client_id", "invalid_client"];
        let rest = names.iter().fold(text, |text, name| text.replace(name, ""));
        assert!(!rest.contains(|c: char| c.is_ascii_alphabetic()), "{rest}");
    }
}

#[tokio::test]
async fn ui_locales_comes_before_the_browsers_languages_and_one_file_adds_one() {
    let french = "#\r\n# Une note\r\nmsgid \"Sign in\"\r\nmsgstr \"Se \"\r\n\"connecter <ici>\"\r\n#, fuzzy\r\nmsgid \"Password\"\r\nmsgstr \"Brouillon\"";
    let world = themed(Theme::new().language("fr", french)).await;
    let korean = world.with_header("accept-language", "ko");
    korean
        .get(&path(&[("ui_locales", "de fr-CA")]))
        .await
        .expect_page(200, "<h1>Se connecter &lt;ici&gt;</h1>")
        .expect_page(200, "Password");
    korean.get(&path(&[("ui_locales", "en")])).await.expect_page(200, "<h1>Sign in</h1>");
    world.get("/oauth/authorize?ui_locales=ko").await.expect_page(400, "client_id 값이 없습니다");

    for (theme, cause) in [
        (Theme::new().language("fr", "msgid \"a\"\nmsgstr é"), "languages.fr: line 2"),
        (Theme::new().language("fr", "msgid \"Allow {app}?\"\nmsgstr \"Oui ?\""), "lacks {app}"),
        (Theme::new().language("fr", "\"a\"\nmsgid \"\"\nmsgstr \"b\""), "languages.fr: line 1"),
        (Theme::new().language("f r", ""), "language tag"),
        (Theme::new().stylesheet("</STYLE><script>"), "stylesheet"),
        (Theme::new().logo("text/html", "x"), "logo"),
    ] {
        assert_has(standard("https://a.example").theme(theme).build().await.unwrap_err(), cause);
    }
}

#[test]
fn korean_file_has_every_text_of_the_pages() {
    let korean = std::fs::read_to_string(root().join("src/server/pages/ko.po")).unwrap();
    let code: String = files(&root().join("src/server"), "rs")
        .iter()
        .map(|file| std::fs::read_to_string(file).unwrap())
        .collect();
    let calls =
        [".text(", ".phrase(", ".fill("].into_iter().flat_map(|call| code.split(call).skip(1));
    let texts: Vec<_> =
        calls.filter_map(|rest| rest.trim_start().strip_prefix('"')?.split('"').next()).collect();
    let missing: Vec<_> =
        texts.iter().filter(|text| !korean.contains(&format!("msgid \"{text}\"\n"))).collect();
    assert!(texts.len() > 40 && missing.is_empty(), "{missing:?}");
}

#[tokio::test]
async fn app_can_wrap_each_page_or_make_it_from_its_details() {
    let wrapped =
        themed(Theme::new().render(|page| Some(format!("{:?} {}", page.kind(), page.content()))))
            .await;
    let kinds: Vec<_> = tour(&wrapped)
        .await
        .iter()
        .map(|page| {
            format!("{} {}", page.text.split(' ').next().unwrap(), page.header("x-frame-options"))
        })
        .collect();
    assert_eq!(
        kinds.concat().replace(" DENY", " "),
        "SignIn Consent Account DeviceCode Error SignOut Notice "
    );

    let world = themed(
        Theme::new()
            .render(|page| (page.kind() == PageKind::SignIn).then(|| page.details().to_string())),
    )
    .await;
    let mut browser = world.browser("zoe");
    let details = browser.open(&path(&[])).await.json();
    let fields = changed(
        details["form"]["hidden"].clone(),
        json!({"username": "zoe", "password": PASSWORD}),
    );
    let request = world.request(reqwest::Method::POST, details["form"]["action"].as_str().unwrap());
    browser.send(request.form(&fields)).await.expect_page(200, "Know who you are");
}

#[tokio::test]
#[ignore = "needs Chromium and Node: run .ci/install"]
async fn themed_pages_fit_a_phone_in_both_languages() {
    let world = themed(theme().name("Example Corp")).await;
    for locale in ["en", "ko"] {
        interop::passes(
            "themed.mjs",
            &[&format!("{}{}", world.url, path(&[("scope", "openid profile read")])), locale],
        )
        .await;
    }
}
