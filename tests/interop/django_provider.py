"""django-oauth-toolkit as a provider, with the clients `job` and `other`."""

import os
from wsgiref.simple_server import make_server

import django
from django.conf import settings

settings.configure(
    SECRET_KEY="only for this test",
    ALLOWED_HOSTS=["127.0.0.1"],
    ROOT_URLCONF=__name__,
    INSTALLED_APPS=["django.contrib.auth", "django.contrib.contenttypes", "oauth2_provider"],
    DATABASES={"default": {"ENGINE": "django.db.backends.sqlite3", "NAME": ":memory:"}},
    PASSWORD_HASHERS=["django.contrib.auth.hashers.MD5PasswordHasher"],
    OAUTH2_PROVIDER={"SCOPES": {"read": "Read", "write": "Write"}},
)
django.setup()

from django.core.management import call_command
from django.core.wsgi import get_wsgi_application
from django.urls import include, path
from oauth2_provider.models import Application

urlpatterns = [path("o/", include("oauth2_provider.urls", namespace="oauth2_provider"))]
call_command("migrate", verbosity=0)
for name in ["job", "other"]:
    Application.objects.create(
        client_id=name,
        client_secret=os.environ["SECRET"],
        client_type="confidential",
        authorization_grant_type="client-credentials",
    )

server = make_server("127.0.0.1", 0, get_wsgi_application())
print(f"Listening on http://127.0.0.1:{server.server_port}", flush=True)
server.serve_forever()
