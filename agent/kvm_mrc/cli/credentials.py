"""What Prometheus may ask for. It comes from files or the environment, so `ps` does not show it.

No error repeats a value or even a path, in case a secret was given where its file belongs.
"""

import os
import re
import ssl
from pathlib import Path

from kvm_mrc.errors import UserError

TOKEN_VARIABLE, TENANT_VARIABLE, CA_VARIABLE = "KVM_MRC_TOKEN", "KVM_MRC_TENANT", "KVM_MRC_CA_FILE"

_TENANT_HEADER = "X-Scope-OrgID"
_MAX_BYTES = 1 << 20
_HEADER = re.compile(r"([\w-]+)[ \t]*:[ \t]*([ -~]+)", re.ASCII)


def read_headers(token_file: Path | None, header_file: Path | None) -> dict[str, str]:
    """Return the headers to send. A file wins over the environment."""
    headers = {}
    if tenant := os.environ.get(TENANT_VARIABLE):
        headers[_TENANT_HEADER] = _word(tenant, TENANT_VARIABLE, "tenant")
    if token := os.environ.get(TOKEN_VARIABLE):
        headers["Authorization"] = _bearer(token, TOKEN_VARIABLE)
    if header_file:
        headers |= _parse_headers(_ascii(_read(header_file, "--header-file")))
    if token_file:
        headers["Authorization"] = _bearer(
            _ascii(_read(token_file, "--token-file")), "--token-file"
        )
    return headers


def read_authorities(ca_file: Path | None) -> ssl.SSLContext | None:
    """Return a context that trusts only the file's certificates, in PEM or DER, if one is named."""
    source, path = "--ca-file", ca_file
    if path is None:
        if not (named := os.environ.get(CA_VARIABLE)):
            return None
        source, path = CA_VARIABLE, Path(named)
    data = _read(path, source)
    pem = re.findall(r"-----BEGIN CERTIFICATE-----[^-]*-----END CERTIFICATE-----", _ascii(data))
    context = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    try:
        context.load_verify_locations(cadata="\n".join(pem) or data)
    except (ssl.SSLError, ValueError, TypeError):
        raise UserError(
            f"the file of {source} holds no certificate", "give the authority's, in PEM or DER"
        ) from None
    return context


def _read(path: Path, source: str) -> bytes:
    try:
        with path.open("rb") as file:
            data = file.read(_MAX_BYTES + 1)
    except OSError as error:
        raise UserError(
            f"cannot read the file of {source} ({error.strerror})", "check its path and mode"
        ) from None
    if len(data) > _MAX_BYTES:
        raise UserError(f"the file of {source} is over 1 MiB", "check its path")
    return data


def _ascii(data: bytes) -> str:
    """All that matters here is ASCII, so without marks and zeros any Unicode encoding is alike."""
    bare = data.replace(b"\0", b"").lstrip(b"\xef\xbb\xbf\xfe\xff").rstrip(b"\x1a")
    return re.sub(r"\r\n?", "\n", bare.decode(errors="replace"))


def _bearer(text: str, source: str) -> str:
    return "Bearer " + _word(re.sub(r"(?i)^\s*bearer\s+", "", text), source, "token")


def _word(text: str, source: str, what: str) -> str:
    if not re.fullmatch(r"[!-~]+", word := text.strip().strip("\"'")):
        raise UserError(
            f"{source} does not give one {what}", f"put only the {what} there, on one line"
        )
    return word


def _parse_headers(text: str) -> dict[str, str]:
    headers = {}
    for number, line in enumerate(map(str.strip, text.split("\n")), 1):
        if found := _HEADER.fullmatch(line):
            headers[found[1]] = found[2]
        elif line and not line.startswith("#"):
            raise UserError(
                f"line {number} of --header-file is not a header",
                f"write each as '{_TENANT_HEADER}: tenant', in ASCII",
            )
    if not headers:
        raise UserError("--header-file gives no header", f"write '{_TENANT_HEADER}: tenant' in it")
    return headers
