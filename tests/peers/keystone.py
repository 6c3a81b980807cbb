"""Serves Keystone on the port in the first argument, and creates test users at the first start.

Each password is NAME-password. The ids of what was created are written to ids.json.
"""

import json
import socketserver
import sys
import threading
from pathlib import Path
from wsgiref.simple_server import WSGIServer, make_server

from keystone.server.wsgi import initialize_public_application
from werkzeug.test import Client

port = int(sys.argv.pop())
application = initialize_public_application()
request_lock = threading.Lock()


def seed():
    client = Client(application)
    headers = {}
    ids = {}

    def call(method, path, body=None):
        response = client.open(f"/v3/{path}", method=method, json=body, headers=headers)
        assert response.status_code < 300, (path, response.text)
        return response

    def create(kind, name, **fields):
        ids[name] = call("POST", f"{kind}s", {kind: {"name": name, **fields}}).json[kind]["id"]

    def create_user(name, *groups, domain_id="default", **fields):
        create("user", name, password=f"{name}-password", domain_id=domain_id, **fields)
        for group in groups:
            call("PUT", f"groups/{ids[group]}/users/{ids[name]}")

    admin = {"name": "admin", "domain": {"id": "default"}, "password": "admin-password"}
    identity = {"methods": ["password"], "password": {"user": admin}}
    auth = {"identity": identity, "scope": {"system": {"all": True}}}
    headers["X-Auth-Token"] = call("POST", "auth/tokens", {"auth": auth}).headers["X-Subject-Token"]

    create("domain", "partners")
    create("role", "service")
    for group in ("finance", "hr"):
        create("group", group, domain_id="default")
    create_user("alice", "finance", "hr", email="alice@example.com")
    password_and_totp = {"multi_factor_auth_rules": [["password", "totp"]]}
    create_user("bob", "finance", email="bob@example.com", options=password_and_totp)
    create_user("carol", enabled=False)
    create_user("dave")
    create_user("erin", email="erin@example.test", domain_id=ids["partners"])
    totp = {"type": "totp", "user_id": ids["bob"], "blob": "JBSWY3DPEHPK3PXPJBSWY3DPEHPK3PXP"}
    call("POST", "credentials", {"credential": totp})
    for role in ("reader", "service"):
        create_user(f"svc-{role}")
        role_id = call("GET", f"roles?name={role}").json["roles"][0]["id"]
        call("PUT", f"system/users/{ids[f'svc-{role}']}/roles/{role_id}")
    Path("ids.json").write_text(json.dumps({**ids, "admin_token": headers["X-Auth-Token"]}))


class Server(socketserver.ThreadingMixIn, WSGIServer):
    daemon_threads = True


def one_request_at_a_time(environ, start_response):
    """SQLite allows only one writer, so requests must not overlap."""
    with request_lock:
        return application(environ, start_response)


if not Path("ids.json").exists():
    seed()
make_server("127.0.0.1", port, one_request_at_a_time, Server).serve_forever()
