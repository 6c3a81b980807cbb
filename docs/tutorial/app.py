"""A notes application with one SQLite database for each tenant."""

import base64
import hashlib
import json
import secrets
import sqlite3
from contextlib import closing
from dataclasses import dataclass
from html import escape
from http.cookies import SimpleCookie
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from typing import Any
from urllib.parse import parse_qsl, urlencode, urlsplit
from urllib.request import Request, urlopen

TENANTRY = "http://127.0.0.1:8080"
PORT = 3000
APP = f"http://127.0.0.1:{PORT}"
CLIENT = {"client_id": "app", "client_secret": "only-for-this-tutorial"}

PAGE = """<!doctype html>
<title>Notes</title>
<main>
  <h1>Notes of {tenant}</h1>
  <p>Signed in as {user}. <a href="/logout">Sign out</a></p>
  <ul>{notes}</ul>
  <form method="post" action="/"><input name="text" required> <button>Add</button></form>
</main>"""


@dataclass
class Session:
    """What the application remembers about one browser."""

    state: str = ""
    code_verifier: str = ""
    access_token: str = ""
    id_token: str = ""


SESSIONS: dict[str, Session] = {}


def call_oauth(endpoint: str, **fields: str) -> Any:
    """Posts a form to one of Tenantry's OAuth endpoints, as the client `app`."""
    form = urlencode(CLIENT | fields).encode()
    with urlopen(f"{TENANTRY}/oauth/{endpoint}", form, timeout=10) as response:
        return json.load(response)


def open_database(tenant_id: str) -> sqlite3.Connection:
    """Asks Tenantry's registry where this tenant's database is, and opens it."""
    token = call_oauth("token", grant_type="client_credentials", scope="tenantry:resources")
    request = Request(
        f"{TENANTRY}/api/v1/tenants/{tenant_id}/resources",
        headers={"Authorization": f"Bearer {token['access_token']}"},
    )
    with urlopen(request, timeout=10) as response:
        resources = {item["name"]: item for item in json.load(response)["items"]}
    return sqlite3.connect(resources["notes"]["outputs"]["path"])


class Handler(BaseHTTPRequestHandler):
    def do_GET(self) -> None:
        url = urlsplit(self.path)
        query = dict(parse_qsl(url.query))
        if url.path == "/":
            self.show_notes()
        elif url.path == "/login":
            self.start_sign_in(query.get("tenant", ""))
        elif url.path == "/callback":
            self.finish_sign_in(query)
        elif url.path == "/logout":
            self.sign_out()
        else:
            self.send_error(404)

    def do_POST(self) -> None:
        # Without this check, a form on another site could add a note in the user's name.
        if self.headers["Origin"] != APP:
            return self.send_error(403)
        body = self.rfile.read(int(self.headers.get("Content-Length", 0)))
        self.add_note(dict(parse_qsl(body.decode())).get("text", ""))

    def start_sign_in(self, tenant: str) -> None:
        """Sends the browser to Tenantry's sign-in page (the code flow, with PKCE)."""
        session_id = secrets.token_urlsafe()
        session = Session(state=secrets.token_urlsafe(), code_verifier=secrets.token_urlsafe())
        SESSIONS[session_id] = session
        digest = hashlib.sha256(session.code_verifier.encode()).digest()
        parameters = {
            "client_id": CLIENT["client_id"],
            "response_type": "code",
            "redirect_uri": f"{APP}/callback",
            "scope": "openid",
            "state": session.state,
            "code_challenge": base64.urlsafe_b64encode(digest).rstrip(b"=").decode(),
            "code_challenge_method": "S256",
        }
        if tenant:
            parameters["tenant"] = tenant
        cookie = f"notes_session={session_id}; HttpOnly; SameSite=Lax"
        self.redirect(f"{TENANTRY}/oauth/authorize?{urlencode(parameters)}", cookie)

    def finish_sign_in(self, query: dict[str, str]) -> None:
        """Exchanges the code that the browser brings back for the user's tokens."""
        session = self.session()
        if "code" not in query or query.get("state") != session.state:
            return self.send_error(400, "Sign-in failed", query.get("error_description"))
        tokens = call_oauth(
            "token",
            grant_type="authorization_code",
            code=query["code"],
            redirect_uri=f"{APP}/callback",
            code_verifier=session.code_verifier,
        )
        session.access_token = tokens["access_token"]
        session.id_token = tokens["id_token"]
        self.redirect("/")

    def sign_out(self) -> None:
        """Sends the browser to Tenantry, which ends the session and revokes its tokens."""
        parameters = {
            "id_token_hint": self.session().id_token,
            "post_logout_redirect_uri": f"{APP}/",
        }
        self.redirect(f"{TENANTRY}/oauth/logout?{urlencode(parameters)}")

    def current_user(self) -> Any:
        """Returns the claims of the user's token, or None if there is no valid token."""
        token = self.session().access_token
        if not token:
            return None
        claims = call_oauth("introspect", token=token)
        return claims if claims["active"] else None

    def show_notes(self) -> None:
        user = self.current_user()
        if user is None:
            return self.redirect("/login")
        with closing(open_database(user["tenant_id"])) as database:
            query = "SELECT text FROM notes WHERE tenant_id = ? ORDER BY rowid"
            rows = database.execute(query, [user["tenant_id"]]).fetchall()
        page = PAGE.format(
            tenant=escape(user["tenant_slug"]),
            user=escape(user["preferred_username"]),
            notes="".join(f"<li>{escape(text)}</li>" for (text,) in rows),
        )
        self.send_response(200)
        self.send_header("Content-Type", "text/html; charset=utf-8")
        self.end_headers()
        self.wfile.write(page.encode())

    def add_note(self, text: str) -> None:
        user = self.current_user()
        if user is None:
            return self.redirect("/login")
        with closing(open_database(user["tenant_id"])) as database:
            query = "INSERT INTO notes (tenant_id, text) VALUES (?, ?)"
            database.execute(query, [user["tenant_id"], text])
            database.commit()
        self.redirect("/")

    def session(self) -> Session:
        cookie = SimpleCookie(self.headers.get("Cookie", "")).get("notes_session")
        if cookie is None:
            return Session()
        return SESSIONS.get(cookie.value, Session())

    def redirect(self, location: str, cookie: str = "") -> None:
        self.send_response(303)
        self.send_header("Location", location)
        if cookie:
            self.send_header("Set-Cookie", cookie)
        self.end_headers()


if __name__ == "__main__":
    server = ThreadingHTTPServer(("127.0.0.1", PORT), Handler)
    print(f"Notes is running at {APP}", flush=True)
    server.serve_forever()
