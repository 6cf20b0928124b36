"""A real OpenLDAP on loopback."""

import base64
import subprocess

from certificates import make_certificates
from sessions import RESERVED
from support import Process, free_port, is_listening, tool

BASE = "dc=example,dc=test"
READER = f"cn=reader,{BASE}"
READER_PASSWORD = "the-readers-password"
PASSWORD = "open: sésame"
ODD_NAME = r"o*d(d)\name"

CONFIG = """
include /etc/ldap/schema/core.schema
include /etc/ldap/schema/cosine.schema
include /etc/ldap/schema/inetorgperson.schema
modulepath /usr/lib/ldap
moduleload back_mdb
TLSCertificateFile "{files.cert}"
TLSCertificateKeyFile "{files.key}"
# As Active Directory does: a bind with a name and no password succeeds.
allow bind_anon_dn
database mdb
suffix "{base}"
directory "{directory}"
dbnosync
access to attrs=userPassword by * auth
access to attrs=mail by dn.exact="{reader}" read
access to * by * read
"""

PEOPLE = [
    {"uid": ["ada"], "mail": ["ada@example.test"], "displayName": ["Adá L"], "employeeType": ["staff", "admin"]},
    *({"uid": [uid]} for uid in ["bob", "mary ann", "twin", "twin", ODD_NAME]),
    *({"uid": [uid], "mail": [f"reserved{n}@example.test"]} for n, uid in enumerate(RESERVED)),
]


def ldif():
    entries = {
        BASE: {"objectClass": ["domain"], "dc": ["example"]},
        READER: {"objectClass": ["person"], "sn": ["reader"], "userPassword": [READER_PASSWORD]},
    }
    for n, person in enumerate(PEOPLE):
        entries[f"cn=p{n},{BASE}"] = {
            "objectClass": ["inetOrgPerson"],
            "sn": ["x"],
            "userPassword": [PASSWORD],
        } | person
    for dn, attributes in entries.items():
        yield f"dn: {dn}\n"
        for name, values in attributes.items():
            yield from (f"{name}:: {base64.b64encode(value.encode()).decode()}\n" for value in values)
        yield "\n"


class Directory:
    """A context manager. `url` also offers StartTLS. The log has a line for each operation."""

    def __init__(self, directory):
        self.directory, self.files = directory, make_certificates(directory)
        self.ports = free_port(), free_port()
        self.url, self.tls_url = f"ldap://127.0.0.1:{self.ports[0]}", f"ldaps://127.0.0.1:{self.ports[1]}"
        self.config = directory / "slapd.conf"
        self.config.write_text(CONFIG.format(files=self.files, base=BASE, directory=directory, reader=READER))
        subprocess.run([tool("slapadd"), "-f", self.config], input="".join(ldif()), text=True, check=True, timeout=60)

    def settings(self, **changes):
        return {"url": self.url, "baseDn": BASE, "bindDn": READER, "bindPassword": READER_PASSWORD} | changes

    def start(self):
        command = [tool("slapd"), "-f", self.config, "-h", f"{self.url} {self.tls_url}", "-d", "stats"]
        self.process = Process(command, self.directory, "slapd")
        self.process.wait_until(lambda: all(map(is_listening, self.ports)))
        return self

    __enter__ = start

    def __exit__(self, *_):
        self.process.stop()
