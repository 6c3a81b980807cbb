"""Serves Keystone, and seeds it at the first start. Each password is NAME-password."""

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
one_writer = threading.Lock()


def seed():
    client, headers, ids = Client(application), {}, {}

    def call(method, path, body=None):
        answer = client.open(f"/v3/{path}", method=method, json=body, headers=headers)
        assert answer.status_code < 300, (path, answer.text)
        return answer

    def create(kind, name, **fields):
        ids[name] = call("POST", f"{kind}s", {kind: {"name": name, **fields}}).json[kind]["id"]

    def user(name, *groups, domain_id="default", **fields):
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
    user("alice", "finance", "hr", email="alice@example.com")
    both = {"multi_factor_auth_rules": [["password", "totp"]]}
    user("bob", "finance", email="bob@example.com", options=both)
    user("carol", enabled=False)
    user("dave")
    user("erin", email="erin@example.test", domain_id=ids["partners"])
    totp = {"type": "totp", "user_id": ids["bob"], "blob": "JBSWY3DPEHPK3PXPJBSWY3DPEHPK3PXP"}
    call("POST", "credentials", {"credential": totp})
    for role in ("reader", "service"):
        user(f"svc-{role}")
        role_id = call("GET", f"roles?name={role}").json["roles"][0]["id"]
        call("PUT", f"system/users/{ids[f'svc-{role}']}/roles/{role_id}")
    Path("ids.json").write_text(json.dumps({**ids, "admin_token": headers["X-Auth-Token"]}))


class Server(socketserver.ThreadingMixIn, WSGIServer):
    daemon_threads = True


def in_turn(environ, start_response):
    with one_writer:
        return application(environ, start_response)


if not Path("ids.json").exists():
    seed()
make_server("127.0.0.1", port, in_turn, Server).serve_forever()
