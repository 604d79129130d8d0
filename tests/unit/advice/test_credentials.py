"""What is sent to Prometheus, to whom, and that it is never shown."""

import json
import ssl
import subprocess
import threading
from contextlib import ExitStack
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer

import pytest
from click.testing import CliRunner

from kvm_mrc.cli.commands.advise import advise
from kvm_mrc.cli.credentials import read_authorities, read_headers
from kvm_mrc.errors import UserError
from lab import apt
from unit.prometheus import assert_soon_none, running_prometheus

SECRETS = {"KVM_MRC_TOKEN": "secret-token", "KVM_MRC_TENANT": "secret-tenant"}
SENT = {"Authorization": "Bearer secret-token", "X-Scope-OrgID": "secret-tenant"}


def failure(url, *arguments, **environment):
    with pytest.raises(UserError) as raised:
        CliRunner().invoke(
            advise, ["--prometheus", url, *arguments], env=environment, catch_exceptions=False
        )
    assert "secret" not in str(raised.value)
    return str(raised.value)


@pytest.fixture
def serve():
    """Start a server that answers with `reply(path)`, and return its URL and what it was sent."""

    def start(reply):
        seen = []

        class Handler(BaseHTTPRequestHandler):
            def do_GET(self):
                seen.append({name: self.headers[name] for name in SENT if name in self.headers})
                self.wfile.write(f"{reply(self.path)}\r\n\r\n".encode())

        server = stack.enter_context(ThreadingHTTPServer(("127.0.0.1", 0), Handler))
        threading.Thread(target=server.serve_forever, args=[0.02], daemon=True).start()
        stack.callback(server.shutdown)
        return f"http://127.0.0.1:{server.server_port}", seen

    with ExitStack() as stack:
        yield start


def test_credentials_follow_a_redirect_only_within_their_server(serve):
    other, seen_by_other = serve(lambda _: "HTTP/1.0 401 Unauthorized")
    own, seen = serve(
        lambda path: f"HTTP/1.0 302 Found\r\nLocation: {other if 'moved' in path else '/moved'}"
    )
    assert f"redirects to {other}, which answered 401" in failure(own, **SECRETS)
    assert (seen, seen_by_other) == ([SENT, SENT], [{}])


@pytest.mark.parametrize(
    "reply",
    [
        "HTTP/1.0 403 secret-token is no good\r\n\r\nsecret-tenant",
        "secret-token secret-tenant",
        "HTTP/1.0 302 Found\r\nLocation: /secret-token",
        "HTTP/1.0 302 Found\r\nLocation: file:///secret-token",
    ],
)
def test_a_server_that_repeats_them(serve, reply):
    url, _ = serve(lambda _: reply)
    assert url in failure(url, **SECRETS)


@pytest.mark.parametrize("encoding", ["ascii", "utf-8-sig", "utf-16", "utf-16-be"])
def test_files_as_people_save_them(tmp_path, encoding):
    token, headers = tmp_path / "token", tmp_path / "headers"
    headers.write_bytes("# ours\r\n\r\nX-Scope-OrgID:secret-tenant \r\n".encode(encoding))
    for text in ("secret-token\r\n", "Bearer secret-token", '"secret-token"\n\n'):
        token.write_bytes(text.encode(encoding))
        assert read_headers(token, headers) == SENT


@pytest.mark.parametrize("flag", ["--token-file", "--header-file", "--ca-file"])
def test_a_bad_file_is_named_by_its_flag(serve, tmp_path, flag):
    url, seen = serve(lambda _: "")
    path = tmp_path / "secret"
    assert f"cannot read the file of {flag}" in failure(url, flag, str(path))
    for content in (b"", b"secret one\nsecret two\n", b"secret\xe9", b"s" * (2 << 20)):
        path.write_bytes(content)
        assert flag in failure(url, flag, str(path))
    assert "KVM_MRC_TOKEN" in failure(url, KVM_MRC_TOKEN="secret\r\nX: secret")
    assert not seen


@pytest.mark.parametrize("mark", "/?#")
def test_a_password_that_cuts_the_url_short(mark):
    result = CliRunner().invoke(advise, ["--prometheus", f"127.0.0.1:1{mark}secret@127.0.0.1"])
    assert (result.exit_code, "secret" in result.output) == (2, False)
    assert "percent-encoded" in result.output


def test_a_real_server_with_its_own_authority(tmp_path):
    apt.install(["openssl"])
    key, certificate = tmp_path / "key.pem", tmp_path / "secret.pem"
    request = "openssl req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN=test"
    files = "-addext", "subjectAltName=IP:127.0.0.1", "-keyout", key, "-out", certificate
    subprocess.run([*request.split(), *files], check=True)
    tls = {"cert_file": str(certificate), "key_file": str(key)}
    (web := tmp_path / "web.yml").write_text(json.dumps({"tls_server_config": tls}))
    with running_prometheus(tmp_path, [], f"--web.config.file={web}") as server:
        url, trusted = server.url.replace("http:", "https:"), ("--ca-file", str(certificate))
        assert_soon_none(lambda: "has no kvm-mrc series" not in failure(url, *trusted))
        assert "has no kvm-mrc series" in failure(url, KVM_MRC_CA_FILE=str(certificate))
        assert "certificate is not trusted" in failure(url)
    (der := tmp_path / "der").write_bytes(ssl.PEM_cert_to_DER_cert(certificate.read_text()))
    assert (
        read_authorities(der).get_ca_certs() == read_authorities(certificate).get_ca_certs() != []
    )
