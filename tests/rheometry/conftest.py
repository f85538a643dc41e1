"""`fit(content)` fits Herschel and Bulkley's law to a file that holds `content`."""

import pytest

import cutfem_vp as vp


@pytest.fixture
def fit(tmp_path):
    def read(content, **options):
        path = tmp_path / "curve.csv"
        path.write_bytes(content.encode() if isinstance(content, str) else content)
        return vp.fit(path, "herschel-bulkley", **options)

    return read
