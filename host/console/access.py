"""Who may see the pages and press their buttons."""

import hmac
import secrets
from collections import deque
from datetime import timedelta
from hashlib import scrypt
from time import monotonic

from flask import Flask, abort, redirect, render_template, request, session, url_for
from werkzeug import Response

from host.console.config import as_typed, is_loopback
from host.console.store import Store

MOST_GUESSES, GUESS_SECONDS = 10, 60.0  # wrong passwords, from everyone together
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; base-uri 'none'; form-action 'self'; frame-ancestors 'none'",
    "X-Content-Type-Options": "nosniff",
    "Referrer-Policy": "same-origin",
}


def operator() -> str:
    """The name that goes with a command."""
    return str(session.get("name", "console"))


def guard(app: Flask, store: Store, password: str | None) -> None:
    """Every form carries the session's token, which another site's page cannot read."""
    # A new password signs everyone out. Stretched, so that a cookie is no quick way to try passwords.
    app.secret_key = scrypt((password or "").encode(), salt=store.secret("cookie").encode(), n=1 << 12, r=8, p=1)
    app.config.update(
        SESSION_COOKIE_NAME=f"plantwatch-{store.secret('client')[:6]}",  # browsers share cookies between ports
        SESSION_COOKIE_SAMESITE="Lax",
        PERMANENT_SESSION_LIFETIME=timedelta(days=30),
    )
    app.jinja_env.globals["token"] = lambda: session.setdefault("token", secrets.token_urlsafe())
    wrong: deque[float] = deque(maxlen=MOST_GUESSES)

    @app.before_request
    def admit() -> Response | None:
        # With no password, a site that points its own name at 127.0.0.1 would count as our origin.
        name = request.host.rpartition("]")[0] or request.host.partition(":")[0]
        if not password and not is_loopback(name):
            abort(403, "Without a password, the console answers only to localhost. Give it --password-file.")
        if request.method == "POST" and not _same(request.form.get("token", ""), session.get("token")):
            abort(403, "This form is out of date, or came from another site. Nothing was done. Open the page again.")
        if password and "name" not in session and request.endpoint not in ("sign_in", "static"):
            return redirect(url_for("sign_in", alarm=(request.view_args or {}).get("key")))
        return None

    @app.after_request
    def protect(response: Response) -> Response:
        response.headers.update(_HEADERS)
        response.headers.setdefault("Cache-Control", "no-store")
        return response

    @app.route("/sign-in", methods=["GET", "POST"])
    def sign_in() -> Response | tuple[str, int]:
        if not password:
            return redirect(url_for("front"))
        if request.method != "POST":
            return render_template("sign_in.html", problem=None), 200
        if len(wrong) == MOST_GUESSES and monotonic() - wrong[0] < GUESS_SECONDS:
            return render_template("sign_in.html", problem="Too many wrong passwords. Wait a minute."), 429
        if not _same(as_typed(request.form.get("password", "")), password):
            wrong.append(monotonic())
            return render_template("sign_in.html", problem="That is not the password."), 403
        session.clear()
        session.permanent = True
        session["name"] = " ".join(request.form.get("name", "").split())[:60] or "console"
        key = request.args.get("alarm", type=int)  # a link in a notification leads on to its alarm
        return redirect(url_for("alarm", key=key) if key else url_for("front"), 303)

    @app.post("/sign-out")
    def sign_out() -> Response:
        session.clear()
        return redirect(url_for("front"), 303)


def _same(given: str, known: str | None) -> bool:
    return known is not None and hmac.compare_digest(given.encode(), known.encode())
