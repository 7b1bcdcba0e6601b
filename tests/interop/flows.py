"""Authlib's client against each grant of RFC 6749."""

import html
import os
import re
import sys
from urllib.parse import urljoin

import requests
from authlib.integrations.requests_client import OAuth2Session, OAuthError

issuer, callback = sys.argv[1:]
secret, password = os.environ["SECRET"], os.environ["PASSWORD"]
metadata = requests.get(f"{issuer}/.well-known/oauth-authorization-server").json()
token_url = metadata["token_endpoint"]


def allow(url):
    """Signs in and allows, and returns where the browser is sent."""
    browser = requests.Session()

    def submit(page, label, **fields):
        form = next(form for form in page.text.split("<form")[1:] if label in form)
        fields.update(re.findall(r'type="hidden" name="(\w+)" value="([^"]*)"', form))
        action = html.unescape(re.search(r'action="([^"]*)"', form)[1])
        return browser.post(urljoin(issuer, action), fields, allow_redirects="username" in fields)

    page = submit(browser.get(url), "Password", username="ann", password=password)
    return submit(page, "Allow", decision="allow").headers["location"]


def subject(session):
    reply = session.get(f"{issuer}/api")
    reply.raise_for_status()
    return reply.json()["subject"]


web = OAuth2Session("web", secret, scope="read", redirect_uri=callback, code_challenge_method="S256")
url, state = web.create_authorization_url(metadata["authorization_endpoint"], code_verifier="v" * 48)
first = dict(web.fetch_token(token_url, authorization_response=allow(url), state=state, code_verifier="v" * 48))
assert subject(web) == "ann"
assert web.refresh_token(token_url)["refresh_token"] != first["refresh_token"]
assert subject(web) == "ann"

spa = OAuth2Session("spa", scope="read", redirect_uri=callback)
url, state = spa.create_authorization_url(metadata["authorization_endpoint"], response_type="token")
assert "refresh_token" not in spa.fetch_token(authorization_response=allow(url), state=state)
assert subject(spa) == "ann"

desk = OAuth2Session("desk", secret, token_endpoint_auth_method="client_secret_post")
desk.fetch_token(token_url, username="bob", password=password)
assert subject(desk) == "bob"
try:
    desk.fetch_token(token_url, username="bob", password="wrong")
    raise AssertionError("a wrong password got a token")
except OAuthError as error:
    assert error.error == "invalid_grant"

job = OAuth2Session("job", secret, scope="write")
assert job.fetch_token(token_url, grant_type="client_credentials")["scope"] == "write"
assert subject(job) is None

print("passed")
