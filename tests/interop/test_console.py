"""The web console, in headless Chromium against the real binary."""

import hashlib
import re
import shlex

import pytest
from browser import chromium, watched_page
from playwright.sync_api import expect
from support import API_KEY_GUEST, SYSTEM, bearer, eventually

KEY = {"x-api-key": "demo-key"}
KEY_HASH = hashlib.sha256(b"demo-key").hexdigest()
PASSWORD = "a-password-for-tests"
MARKUP = "<script>alert(1)</script><img src=x>"


@pytest.fixture(scope="module")
def browser():
    with chromium() as browser:
        yield browser


@pytest.fixture
def page(browser):
    with watched_page(browser, permissions=["clipboard-read", "clipboard-write"]) as page:
        yield page


@pytest.fixture
def start(serve, tmp_path):
    """Starts a server at which ada may make her own tokens, sam manages service accounts, and bob may do nothing."""
    users = tmp_path / "user.props"
    users.write_text("".join(f"{name}:{PASSWORD}\n" for name in ["ada", "bob", "sam"]))
    policies = [
        {"actors": ["ada"], "privileges": ["GENERATE_PERSONAL_ACCESS_TOKENS"]},
        {"actors": ["sam"], "privileges": ["MANAGE_SERVICE_ACCOUNTS"]},
    ]
    return lambda **config: serve({"login": {"usersFile": users}, "policies": policies} | config)


@pytest.fixture
def server(start):
    return start()


def press(scope, name):
    scope.get_by_role("button", name=name, exact=True).click()


def confirm(page, name):
    press(page.get_by_role("dialog"), name)


def title(page):
    return page.get_by_role("heading", level=1)


def sign_in(page, server, user="datahub", at="tokens"):
    page.goto(f"{server.url}/_auth/ui#/{at}")
    greeting = eventually(lambda: re.search(r"only once: (\S+)\n", server.process.stdout))
    page.get_by_label("Username").fill(user)
    page.get_by_label("Password").fill(greeting[1] if user == "datahub" else PASSWORD)
    press(page, "Sign in")
    expect(page.get_by_role("button", name="Sign out")).to_be_visible()
    expect(page).to_have_url(f"{server.url}/_auth/ui#/{at}")


def create_token(page, name):
    """Leaves the dialog with the token open."""
    press(page, "New token")
    page.get_by_label("Name", exact=True).fill(name)
    confirm(page, "Create token")
    return page.get_by_role("group", name="Token", exact=True).inner_text()


def upload_api_key(server, name="api-key", actor="ada", **settings):
    reply = server.upload(name, API_KEY_GUEST, headers=["x-api-key"], configs={KEY_HASH: actor}, **settings)
    assert reply.status_code == 200, reply.text


def drop(page, name, content):
    transfer = page.evaluate_handle(
        """([name, bytes]) => {
            const transfer = new DataTransfer();
            transfer.items.add(new File([new Uint8Array(bytes)], name));
            return transfer;
        }""",
        [name, list(content)],
    )
    page.get_by_role("button", name="Drop a .wasm file").dispatch_event("drop", {"dataTransfer": transfer})


def figure(scope, label):
    return scope.locator(f"dt:text-is('{label}') + dd")


def test_a_token_is_created_copied_used_and_revoked(page, server):
    sign_in(page, server, "ada")
    expect(page.get_by_text("No tokens yet")).to_be_visible()
    token = create_token(page, "laptop")

    press(page, "Copy token")
    expect(page.get_by_text("Copied")).to_have_count(1)
    assert page.evaluate("navigator.clipboard.readText()") == token
    press(page, "Copy command")
    expect(page.get_by_text("Copied")).to_have_count(2)
    command = shlex.split(page.evaluate("navigator.clipboard.readText()"))
    assert command == ["curl", "-H", f"Authorization: Bearer {token}", f"{server.url}/_auth/whoami"]
    confirm(page, "Done")
    row = page.get_by_role("row", name="laptop")
    expect(row).to_contain_text("Never used")
    expect(row).to_contain_text("in 90 days")
    assert token not in page.content()

    assert server.whoami(bearer(token)) == "ada"
    eventually(lambda: server.http.get("/_auth/api/tokens", headers=SYSTEM).json()["tokens"][0]["lastUsedAt"])
    page.reload()
    expect(row.locator("[data-title='Last used'] time")).to_be_visible()

    press(page, "Revoke laptop")
    confirm(page, "Cancel")
    assert server.whoami(bearer(token)) == "ada"
    press(page, "Revoke laptop")
    confirm(page, "Revoke")
    expect(page.get_by_text("No tokens yet")).to_be_visible()
    expect(title(page)).to_be_focused()
    assert server.whoami(bearer(token)) == "revoked"


def test_only_the_allowed_durations_are_offered(page, start):
    server = start(authentication={"accessTokens": {"allowedDurations": "PT1H,P30D", "allowNoExpiry": True}})
    sign_in(page, server, "ada")
    press(page, "New token")
    expect(page.get_by_label("Expires").get_by_role("option")).to_have_text(["In 1 hour", "In 30 days", "Never"])
    expect(page.get_by_label("Expires")).to_have_value("30d")
    page.get_by_label("Expires").select_option(label="Never")
    page.get_by_label("Name").fill("for ever")
    confirm(page, "Create token")
    confirm(page, "Done")
    expect(page.locator("[data-title='Expires']")).to_have_text("Never")


def test_tokens_are_paged_and_filtered(page, server):
    server.issue("bob", name="oldest")
    for number in range(20):
        server.issue("ada", name=f"token {number}")
    sign_in(page, server)
    rows = page.locator("tbody tr")
    expect(page.get_by_text("1–20 of 21")).to_be_visible()
    page.get_by_label("Filter by actor id").fill("bob")
    expect(rows).to_have_text([re.compile("oldest")])
    page.get_by_label("Filter by actor id").clear()
    press(page, "Next")
    expect(page.get_by_text("21–21 of 21")).to_be_visible()
    rows.get_by_role("button").click()
    confirm(page, "Revoke")
    expect(rows).to_have_count(20)


def test_markup_stays_text(page, server):
    server.issue(MARKUP, description=MARKUP)
    upload_api_key(server, actor=MARKUP)
    sign_in(page, server)
    create_token(page, "<script>")
    confirm(page, "Done")
    expect(page.get_by_role("cell", name="<script>", exact=True)).to_be_visible()
    expect(page.get_by_text(MARKUP, exact=True)).to_have_count(2)
    press(page, "Revoke <script>")
    expect(page.get_by_role("dialog")).to_contain_text("Revoke “<script>”?")
    expect(page.locator("body script, main img")).to_have_count(0)
    confirm(page, "Cancel")

    page.get_by_role("link", name="Playground").click()
    page.get_by_label("Headers").fill("x-api-key: demo-key")
    press(page, "Send")
    expect(page.get_by_role("heading", name=f"Allowed as {MARKUP}")).to_be_visible()


def test_a_service_account_gets_tokens_that_end_with_it(page, server):
    sign_in(page, server, "sam", at="accounts")
    expect(page.get_by_role("navigation").get_by_role("link")).to_have_text(["Access tokens", "Service accounts"])
    press(page, "New service account")
    page.get_by_label("Name").fill("ingestion")
    confirm(page, "Create account")
    expect(title(page)).to_have_text("ingestion")
    token = create_token(page, "nightly")
    confirm(page, "Done")
    expect(page.get_by_role("row", name="nightly")).to_be_visible()

    page.get_by_role("link", name="All service accounts").click()
    expect(page.locator("[data-title='Actor id']")).to_have_text(server.whoami(bearer(token)))
    page.get_by_role("link", name="ingestion").click()
    press(page, "Delete account")
    confirm(page, "Delete")
    expect(page.get_by_text("No service accounts yet")).to_be_visible()
    assert server.whoami(bearer(token)) == "revoked"


def test_editing_actors_never_splits_an_ldap_name(page, server):
    upload_api_key(server, actors=["*,ou=admins,dc=t"], shadow="yes")
    sign_in(page, server, at="chain/api-key")
    press(page, "Edit settings")
    expect(page.get_by_label("Shadow")).to_be_checked()
    page.get_by_text("More settings").click()
    actors = page.get_by_label("Actors", exact=True)
    expect(actors).to_have_value('["*,ou=admins,dc=t"]')
    actors.fill("*,ou=staff,dc=t")
    confirm(page, "Save")
    expect(page.get_by_role("alert")).to_contain_text("looks like one LDAP name")
    actors.fill('["*,ou=staff,dc=t"]')
    confirm(page, "Save")
    expect(page.get_by_text("Version 2 runs in shadow")).to_be_visible()
    [guest] = server.http.get("/_auth/api/guests", headers=SYSTEM).json()["guests"]
    assert guest["settings"]["actors"] == ["*,ou=staff,dc=t"]


def test_a_guest_is_uploaded_changed_rolled_back_shadowed_and_removed(page, server):
    sign_in(page, server, at="chain")
    with page.expect_file_chooser() as chooser:
        press(page, "Upload guest")
    chooser.value.set_files(API_KEY_GUEST)
    page.get_by_label("Headers", exact=True).fill("x-api-key")
    confirm(page, "Upload")
    expect(page.get_by_role("alert")).to_contain_text("configs must map")
    page.get_by_label("Key", exact=True).fill(KEY_HASH)
    page.get_by_label("Value", exact=True).fill("ada")
    confirm(page, "Upload")
    expect(page.get_by_text("Version 1 decides requests")).to_be_visible()
    assert server.whoami(KEY) == "ada"

    press(page, "Edit settings")
    page.get_by_text("More settings").click()
    page.get_by_label("Timeout").fill("5s")
    press(page, "Add value")
    page.keyboard.type(hashlib.sha256(b"second-key").hexdigest())
    page.get_by_label("Value", exact=True).fill("bob")
    confirm(page, "Save")
    expect(figure(page, "Timeout")).to_have_text("5s")
    assert [server.whoami(KEY), server.whoami({"x-api-key": "second-key"})] == ["ada", "bob"]

    press(page, "Edit settings")
    press(page, f"Remove {KEY_HASH}")
    confirm(page, "Save")
    expect(page.get_by_text("Version 3 decides requests")).to_be_visible()
    assert [server.whoami(KEY), server.whoami({"x-api-key": "second-key"})] == ["invalid_credentials", "bob"]

    press(page, "Roll back to version 1")
    confirm(page, "Make live")
    expect(page.get_by_role("row", name="Version 1")).to_contain_text("Live")
    assert [server.whoami(KEY), server.whoami({"x-api-key": "second-key"})] == ["ada", "invalid_credentials"]

    press(page, "Run in shadow")
    confirm(page, "Run in shadow")
    expect(page.get_by_text("Version 4 runs in shadow")).to_be_visible()
    assert server.whoami(KEY) == "no_credentials"
    expect(page.get_by_text("Agreed 0, differed 1")).to_be_visible()
    press(page, "Let it decide")
    confirm(page, "Let it decide")
    expect(page.get_by_text("Version 5 decides requests")).to_be_visible()
    assert server.whoami(KEY) == "ada"

    press(page, "Remove")
    confirm(page, "Remove")
    expect(page.get_by_role("listitem").get_by_role("heading")).to_have_text(["system", "token"])
    assert server.whoami(KEY) == "no_credentials"


def test_a_dropped_file_shows_progress_and_keeps_the_settings(page, server):
    upload_api_key(server)
    sign_in(page, server, at="chain")
    drop(page, "notes.wasm", b"not a component")
    confirm(page, "Upload")
    expect(page.get_by_role("alert")).to_contain_text("component")
    confirm(page, "Cancel")

    drop(page, "api-key.wasm", API_KEY_GUEST.read_bytes())
    expect(page.get_by_text("Replaces version 1")).to_be_visible()
    # The phases may pass quicker than a poll, so the page notes them down.
    phases = (
        page.get_by_role("dialog")
        .locator("[role=status]")
        .evaluate_handle(
            """(status) => {
                const seen = [];
                const note = (records) => seen.push(...records.map((record) => record.addedNodes[0].data));
                new MutationObserver(note).observe(status, { childList: true });
                return seen;
            }"""
        )
    )
    confirm(page, "Upload")
    expect(page.get_by_text("Version 2 decides requests")).to_be_visible()
    assert re.fullmatch("Uploading.*Compiling.*", " ".join(phases.json_value()))
    assert server.whoami(KEY) == "ada"


def test_the_chain_is_live_and_says_when_it_is_not(page, server):
    upload_api_key(server)
    sign_in(page, server, at="chain")
    expect(page.get_by_role("listitem").get_by_role("heading")).to_have_text(["system", "token", "api-key"])
    entry = page.get_by_role("listitem", name="api-key")
    expect(figure(entry, "Accepted")).to_have_text("0")
    entry.get_by_role("link").focus()
    for headers in [KEY, KEY, {"x-api-key": "wrong"}]:
        server.whoami(headers)
    expect(figure(entry, "Accepted")).to_have_text("2")
    expect(figure(entry, "Abstained")).to_have_text("1")
    expect(figure(entry, "Latency")).to_have_text(re.compile(r"\d [µm]?s"))
    expect(figure(entry, "Fuel")).to_have_text(re.compile(r"\d"))
    expect(entry.get_by_role("link")).to_be_focused()

    server.stop()
    expect(page.get_by_text("Out of date")).to_be_visible()
    page.get_by_role("link", name="Access tokens").click()
    expect(page.get_by_role("alert")).to_contain_text("cannot be reached")
    server.start()
    press(page, "Try again")
    expect(page.get_by_text("No tokens yet")).to_be_visible()


def test_the_playground_shows_each_step(page, server):
    upload_api_key(server)
    sign_in(page, server, at="playground")

    def explain(text, verdict, *outcomes):
        page.get_by_label("Headers").fill(text)
        press(page, "Send")
        expect(page.get_by_role("heading", name=verdict)).to_be_visible()
        expect(page.get_by_role("listitem")).to_contain_text(list(outcomes))

    explain("X-Api-Key: demo-key\n", "Allowed as ada", "Skipped", "Skipped", re.compile("Accepted.* fuel"))
    explain("x-api-key: no", "Refused: invalid_credentials", "Skipped", "Skipped", "Abstained")
    explain("Authorization: Basic __datahub_system:no", "Refused: invalid_credentials", "with a wrong secret")
    curl = f"curl {server.url} \\\n  -H 'Authorization: Bearer {server.issue('bob')['accessToken']}'"
    explain(curl, "Allowed as bob", "Skipped", "Accepted", "Not reached")
    # The console's own session must not stand in for a missing credential.
    explain("", "Refused: no_credentials", "Skipped", "Skipped", "Skipped")

    page.get_by_label("Headers").fill("a: b\nno colon")
    press(page, "Send")
    expect(page.get_by_role("alert")).to_contain_text("Line 2 is not a header")


def test_signing_out_ends_the_session(page, server):
    sign_in(page, server, "ada")
    cookie = {"Cookie": "; ".join(f"{it['name']}={it['value']}" for it in page.context.cookies())}
    assert server.whoami(cookie) == "ada"
    press(page, "Sign out")
    expect(page).to_have_url(f"{server.url}/_auth/login")
    assert server.whoami(cookie) == "revoked"
    page.goto(f"{server.url}/_auth/ui")
    expect(page.get_by_label("Password")).to_be_visible()


def test_a_failed_sign_in_says_what_to_do(page, server):
    page.goto(f"{server.url}/_auth/login?failed=sso")
    expect(page.get_by_role("alert")).to_contain_text("Single sign-on failed")
    page.get_by_label("Username").fill("ada")
    page.get_by_label("Password").fill("wrong")
    press(page, "Sign in")
    expect(page.get_by_role("alert")).to_contain_text("username or password is wrong")
    expect(page.get_by_label("Password")).to_be_focused()
    assert page.context.cookies() == []


def test_an_unprivileged_user_sees_no_manager_pages(page, server):
    server.issue("ada")
    sign_in(page, server, "bob")
    expect(page.get_by_text("ask an administrator for GENERATE_PERSONAL_ACCESS_TOKENS")).to_be_visible()
    expect(page.get_by_role("link")).to_have_text(["Access tokens"])
    expect(page.get_by_role("button")).to_have_text(["Sign out"])
    for at, name in [("accounts", "Service accounts"), ("chain/api-key", "Chain"), ("playground", "Playground")]:
        page.goto(f"{server.url}/_auth/ui#/{at}")
        expect(title(page)).to_have_text(name)
        expect(page.get_by_text("You have no access to this page")).to_be_visible()


def test_the_keyboard_is_enough(page, server):
    keys = page.keyboard
    page.goto(f"{server.url}/_auth/ui")
    expect(page.get_by_label("Username")).to_be_focused()
    expect(page.get_by_role("button", name="Sign in")).to_be_enabled()
    keys.type("ada")
    keys.press("Tab")
    keys.type(f"{PASSWORD}\n")
    expect(page.get_by_role("heading", name="Access tokens")).to_be_focused()

    keys.press("Tab")
    keys.press("Enter")
    expect(page.get_by_label("Name")).to_be_focused()
    keys.press("Escape")
    expect(page.get_by_role("button", name="New token")).to_be_focused()
    keys.press("Enter")
    keys.type("typed\n")
    expect(page.get_by_role("button", name="Copy token")).to_be_focused()
    keys.press("Enter")
    expect(page.get_by_text("Copied")).to_be_visible()
    assert server.whoami(bearer(page.evaluate("navigator.clipboard.readText()"))) == "ada"
    keys.press("Escape")
    expect(page.get_by_role("row", name="typed")).to_be_visible()
    expect(page.get_by_role("button", name="New token")).to_be_focused()


def test_nothing_overflows_on_a_phone(page, server):
    long = "w" * 64
    account = server.http.post("/_auth/api/service-accounts", headers=SYSTEM, json={"name": long}).json()
    server.issue(account["id"], name=long, description=long)
    upload_api_key(server, name=long, actor=long)
    page.set_viewport_size({"width": 320, "height": 640})

    def fits(shown):
        expect(page.get_by_text(shown).first).to_be_visible()
        boxes = page.locator("html, dialog, dialog .body")
        assert boxes.evaluate_all("(all) => all.filter((it) => it.scrollWidth > it.clientWidth).length") == 0, page.url

    page.goto(f"{server.url}/_auth/login")
    fits("Username")
    sign_in(page, server)
    fits(long)
    create_token(page, "phone")
    fits("Copy your token now")
    for at, shown in [
        ("accounts", account["id"]),
        (f"accounts/{account['id']}", "Never used"),
        ("chain", "built in"),
        (f"chain/{long}", KEY_HASH),
    ]:
        page.goto(f"{server.url}/_auth/ui#/{at}")
        expect(page.get_by_role("dialog")).to_have_count(0)
        fits(shown)
    press(page, "Edit settings")
    fits("More settings")
    confirm(page, "Cancel")
    page.get_by_role("link", name="Playground").click()
    page.get_by_label("Headers").fill("x-api-key: demo-key")
    press(page, "Send")
    fits(f"Allowed as {long}")
