//! The SAML 2.0 bearer grant (RFC 7522), with assertions that xmlsec1 signs.

use std::time::SystemTime;

use tower_oauth::server::{IssuerUse, TrustedIssuer};

use crate::support::*;

pub const SAML: &str = "urn:ietf:params:oauth:grant-type:saml2-bearer";

pub struct Idp {
    folder: tempfile::TempDir,
    pub certificate: String,
}

impl Idp {
    pub fn new(algorithm: &'static rcgen::SignatureAlgorithm) -> Self {
        let key = rcgen::KeyPair::generate_for(algorithm).unwrap();
        let certificate = rcgen::CertificateParams::default().self_signed(&key).unwrap().pem();
        let folder = tempfile::tempdir().unwrap();
        std::fs::write(folder.path().join("key.pem"), key.serialize_pem()).unwrap();
        std::fs::write(folder.path().join("cert.pem"), &certificate).unwrap();
        Self { folder, certificate }
    }

    pub fn sign(&self, template: &str) -> String {
        std::fs::write(self.folder.path().join("in.xml"), template).unwrap();
        let output = std::process::Command::new("xmlsec1")
            .args(["--sign", "--privkey-pem", "key.pem,cert.pem"])
            .args(["--id-attr:ID", "urn:oasis:names:tc:SAML:2.0:assertion:Assertion", "in.xml"])
            .current_dir(self.folder.path())
            .output()
            .expect("xmlsec1 is missing: run .ci/install");
        assert!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8(output.stdout).unwrap().replace("<?xml version=\"1.0\"?>\n", "")
    }
}

fn time(from_now: i64) -> String {
    let time = SystemTime::UNIX_EPOCH + secs(unix_time().saturating_add_signed(from_now));
    humantime::format_rfc3339_millis(time).to_string()
}

pub fn template(server: &str) -> String {
    let (id, start, end) = (unique(), time(-5), time(300));
    format!(
        r##"<Assertion xmlns="urn:oasis:names:tc:SAML:2.0:assertion" ID="_{id}" Version="2.0" IssueInstant="{start}">
  <Issuer>https://idp.example.com</Issuer>
  <Signature xmlns="http://www.w3.org/2000/09/xmldsig#"><SignedInfo>
    <CanonicalizationMethod Algorithm="http://www.w3.org/2001/10/xml-exc-c14n#"/>
    <SignatureMethod Algorithm="http://www.w3.org/2001/04/xmldsig-more#rsa-sha256"/>
    <Reference URI="#_{id}"><Transforms>
      <Transform Algorithm="http://www.w3.org/2000/09/xmldsig#enveloped-signature"/>
      <Transform Algorithm="http://www.w3.org/2001/10/xml-exc-c14n#"/>
    </Transforms><DigestMethod Algorithm="http://www.w3.org/2001/04/xmlenc#sha256"/><DigestValue/></Reference>
  </SignedInfo><SignatureValue/><KeyInfo><X509Data/></KeyInfo></Signature>
  <Subject><NameID>ann@example.com.evil.test</NameID>
    <SubjectConfirmation Method="urn:oasis:names:tc:SAML:2.0:cm:bearer">
      <SubjectConfirmationData NotOnOrAfter="{end}" Recipient="{server}/oauth/token"/>
    </SubjectConfirmation></Subject>
  <Conditions NotBefore="{start}"><AudienceRestriction><Audience>{server}</Audience></AudienceRestriction></Conditions>
</Assertion>"##
    )
}

async fn trusting(idps: &[&Idp]) -> World {
    let issuer = TrustedIssuer::new("https://idp.example.com", [IssuerUse::Saml2Bearer]);
    let issuer = idps.iter().fold(issuer, |issuer, idp| issuer.certificate(&idp.certificate));
    World::with(|builder| {
        builder.trust(issuer).client(confidential("bridge", &[SAML]).scope("read"))
    })
    .await
}

pub async fn trade(site: &Site, xml: &str) -> Answer {
    site.grant("bridge", SAML, &[("assertion", &base64url(xml))]).await
}

#[tokio::test]
#[ignore = "needs xmlsec1: run .ci/install"]
async fn signed_assertion_gives_one_token_for_its_whole_subject() {
    let (rsa, ec) = (Idp::new(&rcgen::PKCS_RSA_SHA256), Idp::new(&rcgen::PKCS_ECDSA_P256_SHA256));
    let world = trusting(&[&rsa, &ec]).await;
    let with_comment =
        rsa.sign(&template(&world.url)).replace("example.com.evil", "example.com<!---->.evil");
    for assertion in [with_comment, ec.sign(&template(&world.url).replace("#rsa-", "#ecdsa-"))] {
        let token = trade(&world, &assertion).await.field("access_token");
        assert_eq!(world.call(&token).await.json()["subject"], "ann@example.com.evil.test");
        trade(&world, &assertion).await.expect_error(400, "invalid_grant", "has been used");
    }
    let spaced = template(&world.url).replace("ann@example.com.evil.test", "\n root\u{a0}\n");
    let token = trade(&world, &rsa.sign(&spaced)).await.field("access_token");
    assert_eq!(world.call(&token).await.json()["subject"], "root\u{a0}");
}

#[tokio::test]
#[ignore = "needs xmlsec1: run .ci/install"]
async fn signed_assertion_must_be_for_us_and_for_now() {
    let idp = Idp::new(&rcgen::PKCS_RSA_SHA256);
    let world = trusting(&[&idp]).await;
    let elsewhere =
        "<AudienceRestriction><Audience>x</Audience></AudienceRestriction></Conditions>";
    for (from, to, cause) in [
        ("idp.example.com", "other.example.com", "not trusted"),
        ("</Audience>", "/x</Audience>", "Audience"),
        ("</Conditions>", elsewhere, "Audience"),
        ("</Conditions>", "<Condition/></Conditions>", "not understood"),
        ("/oauth/token", "/acs", "Recipient"),
        ("cm:bearer", "cm:holder-of-key", "no bearer"),
        ("NotOnOrAfter=", "Other=", "no NotOnOrAfter"),
        ("SubjectConfirmationData", "Other", "no NotOnOrAfter"),
        ("NotOnOrAfter=", &format!("NotOnOrAfter=\"{}\" Other=", time(-61)), "expired"),
        ("NotBefore=", &format!("NotOnOrAfter=\"{}\" Other=", time(-61)), "expired"),
        ("NotBefore=", &format!("NotBefore=\"{}\" Other=", time(200)), "not valid yet"),
        ("NotBefore=", "NotBefore=\"soon\" Other=", "UTC"),
        ("2001/04/xmldsig-more#rsa-sha256", "2000/09/xmldsig#rsa-sha1", "SHA-256"),
        ("Version=\"2.0\"", "Version=\"1.1\"", "SAML 2.0"),
    ] {
        trade(&world, &idp.sign(&template(&world.url).replace(from, to))).await.expect_error(
            400,
            "invalid_grant",
            cause,
        );
    }
}

#[tokio::test]
#[ignore = "needs xmlsec1: run .ci/install"]
async fn only_what_the_configured_certificate_signed_is_read() {
    let (idp, stranger) = (Idp::new(&rcgen::PKCS_RSA_SHA256), Idp::new(&rcgen::PKCS_RSA_SHA256));
    let world = trusting(&[&idp]).await;
    let signed = idp.sign(&template(&world.url));
    let signature = &signed[signed.find("<Signature").unwrap()..signed.find("<Subject>").unwrap()];
    let (forged, original) = (signed.replace("ann@", "root@"), signed.replace(signature, ""));
    let wrap = |outer: &str| {
        outer.replace("</Conditions>", &format!("</Conditions><Advice>{original}</Advice>"))
    };
    let xpath = r#"<Transform Algorithm="http://www.w3.org/TR/1999/REC-xpath-19991116"><XPath>false()</XPath></Transform>"#;
    for (assertion, cause) in [
        (stranger.sign(&template(&world.url)), "signature is wrong"),
        (forged.clone(), "signature is wrong"),
        (original.clone(), "needs one Signature"),
        (wrap(&forged), "signature is wrong"),
        (wrap(&forged.replace(" ID=\"_", " ID=\"_evil")), "Reference"),
        (format!("<Response>{signed}</Response>"), "one SAML 2.0 Assertion"),
        (
            idp.sign(
                &template(&world.url).replace("</Transforms>", &format!("{xpath}</Transforms>")),
            ),
            "transforms",
        ),
        (format!("<!DOCTYPE Assertion>{signed}"), "DTD"),
    ] {
        trade(&world, &assertion).await.expect_error(400, "invalid_grant", cause);
    }
    let hidden = "<Object><Subject xmlns=\"urn:oasis:names:tc:SAML:2.0:assertion\"><NameID>root</NameID></Subject></Object>";
    let token = trade(&world, &signed.replace("</Signature>", &format!("{hidden}</Signature>")))
        .await
        .field("access_token");
    assert_eq!(world.call(&token).await.json()["subject"], "ann@example.com.evil.test");
}

#[tokio::test]
async fn entities_and_deep_nesting_are_refused_before_any_signature() {
    let world = trusting(&[&Idp::new(&rcgen::PKCS_ECDSA_P256_SHA256)]).await;
    for xml in [
        "<!DOCTYPE a [<!ENTITY e \"x\">]><a>&e;</a>".into(),
        "<a>".repeat(999) + &"</a>".repeat(999),
    ] {
        trade(&world, &xml).await.expect_error(400, "invalid_grant", "without a DTD");
    }
    trade(&world, &format!("<a>{}</a>", "<b/>".repeat(5000))).await.expect_error(
        400,
        "invalid_grant",
        "too many",
    );
}

#[tokio::test]
#[ignore = "needs xmlsec1: run .ci/install"]
async fn spelling_with_one_meaning_is_accepted() {
    let idp = Idp::new(&rcgen::PKCS_RSA_SHA256);
    let world = trusting(&[&idp]).await;
    let in_zone = |from_now: i64| {
        format!("NotOnOrAfter=\"{}\" Other=", time(from_now + 7200).replace('Z', "+02:00"))
    };
    for (from, to, status) in [
        ("</Audience>", "/</Audience>", 200),
        ("NotOnOrAfter=", &in_zone(300), 200),
        ("NotOnOrAfter=", &in_zone(-300), 400),
    ] {
        trade(&world, &idp.sign(&template(&world.url).replace(from, to))).await.expect(status);
    }
    let unescaped = base64url(idp.sign(&template(&world.url))).replace('-', " ");
    assert!(unescaped.contains(' '));
    world.grant("bridge", SAML, &[("assertion", &unescaped)]).await.expect(200);
}

#[tokio::test]
#[ignore = "needs xmlsec1: run .ci/install"]
async fn groups_that_are_distinguished_names_count_once_each() {
    let idp = Idp::new(&rcgen::PKCS_RSA_SHA256);
    let world = trusting(&[&idp]).await;
    let group = |number| {
        format!("<AttributeValue>CN=g{number},OU=a,OU=b,OU=c,DC=corp,DC=example</AttributeValue>")
    };
    let groups: String = (0..600).map(group).collect();
    let end = format!(
        "<AttributeStatement><Attribute Name=\"groups\">{groups}</Attribute></AttributeStatement></Assertion>"
    );
    trade(&world, &idp.sign(&template(&world.url).replace("</Assertion>", &end))).await.expect(200);
}
