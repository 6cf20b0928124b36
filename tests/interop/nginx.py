"""A real nginx to stand behind the reverse proxy, with its stock limits."""

from support import Process, free_port, is_listening, tool

CONFIG = """
daemon off;
# Under root, a worker would become `nobody`, who cannot read the test's directory.
master_process off;
pid nginx.pid;
error_log stderr;
events {{}}
http {{
    access_log off;
    client_body_temp_path body;
    proxy_temp_path proxy;
    fastcgi_temp_path fastcgi;
    scgi_temp_path scgi;
    uwsgi_temp_path uwsgi;
    server {{
        listen 127.0.0.1:{port} {protocols};
        ssl_certificate {certificates.cert};
        ssl_certificate_key {certificates.key};
        root .;
        {directives}
    }}
}}
"""


class Nginx:
    """A context manager that serves the files of `directory`, and whatever `directives` add to its one server."""

    def __init__(self, directory, certificates, directives="", *, tls=True, http2=True):
        self.directory, self.port = directory, free_port()
        self.url = f"{'https' if tls else 'http'}://127.0.0.1:{self.port}"
        protocols = " ".join(["ssl"] * tls + ["http2"] * http2)
        config = CONFIG.format(port=self.port, protocols=protocols, certificates=certificates, directives=directives)
        (directory / "nginx.conf").write_text(config)

    def __enter__(self):
        self.process = Process([tool("nginx"), "-p", self.directory, "-c", "nginx.conf"], self.directory, "nginx")
        self.process.wait_until(lambda: is_listening(self.port))
        return self

    def __exit__(self, *_):
        self.process.stop()
