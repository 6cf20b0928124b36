"""A real OpenID provider, npm's `oidc-provider`, on loopback."""

import json
from pathlib import Path

import httpx
from support import TOOLS, Process, free_port, is_listening, tool

# With characters that Basic authentication of a client must escape.
CLIENT_SECRET = "a client's secret: 100%+"
CLIENT = {"client_id": "portcullis", "client_secret": CLIENT_SECRET}


class Provider:
    """A context manager. Each of `clients` is the metadata of a registered client."""

    def __init__(self, directory, clients):
        self.directory, self.clients, self.port = directory, clients, free_port()
        self.url = f"http://127.0.0.1:{self.port}"

    def start(self):
        """Every start has a new key and knows no earlier token."""
        script = Path(__file__).with_suffix(".mjs")
        command = [tool("node"), script, TOOLS / "node", self.port, json.dumps(self.clients)]
        self.process = Process(command, self.directory, "provider")
        self.process.wait_until(lambda: is_listening(self.port))
        return self

    def authorize(self, url, account):
        """Goes through the provider's pages as a browser would, and returns the address that they lead back to."""
        with httpx.Client(base_url=self.url, timeout=60, trust_env=False) as browser:
            form = browser.get(url).headers["location"]
            assert form.startswith("/interaction/"), form
            resume = browser.post(form, data={"account": account}).headers["location"]
            return httpx.URL(browser.get(resume).headers["location"])

    __enter__ = start

    def __exit__(self, *_):
        self.process.stop()
