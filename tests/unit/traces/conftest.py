import io

import pytest

from kvm_mrc.traces.formats import read_trace
from kvm_mrc.traces.options import Options
from kvm_mrc.traces.stream import open_stream


@pytest.fixture(scope="session")
def read():
    """Return a function from a file's contents to its pages."""

    def read_pages(data, warn=lambda message: None, **options):
        file = io.BytesIO(data.encode() if isinstance(data, str) else data)
        batches, _ = read_trace(*open_stream(file), Options(**options), warn)
        return [page for batch in batches for page in batch.tolist()]

    return read_pages
