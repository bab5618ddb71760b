import errno
import logging
from concurrent.futures import ThreadPoolExecutor

import pooch
import pytest
from pandas.testing import assert_frame_equal

from pymarked.errors import DatasetError
from pymarked.io.datasets import download, registry
from pymarked.io.datasets.load import load_dataset

pytestmark = [pytest.mark.usefixtures("rda"), pytest.mark.filterwarnings("error::UserWarning")]


def test_downloads_once_and_quietly(server, cache, wrens, capfd, caplog, monkeypatch):
    # pooch's logger stands outside the hierarchy that caplog watches.
    monkeypatch.setattr(pooch.get_logger(), "handlers", [caplog.handler])
    caplog.set_level(logging.INFO)
    first = load_dataset("wrens")
    assert_frame_equal(first, wrens, check_index_type=True)
    assert first.attrs == {"simulated": False}
    assert {type(name) for name in first.columns} == {str}
    first.loc[0, "mass"] = -1
    assert_frame_equal(load_dataset("ROCK_WRENS"), wrens)
    assert server.requests == ["/mirror/Rock_wrens.rda"]
    assert [path.name for path in cache.iterdir()] == ["Rock_wrens.rda"]
    assert capfd.readouterr() == ("", "")
    assert caplog.records == []


def test_empty_variables_mean_the_defaults(server, tmp_path, monkeypatch):
    monkeypatch.setattr(pooch, "os_cache", lambda project: tmp_path / project)
    for variable in ("PYMARKED_DATA", "PYMARKED_CACHE", "PYMARKED_DATA_URL"):
        monkeypatch.setenv(variable, "")
    load_dataset("wrens")
    assert server.requests == ["/home/Rock_wrens.rda"]
    assert (tmp_path / "pymarked" / "Rock_wrens.rda").is_file()


@pytest.mark.parametrize(
    ("fault", "reason"),
    [
        ({"status": 404}, "answered 404"),
        ({"status": 503}, "answered 503"),
        ({"stall": "headers"}, "no answer came within 0.2 seconds"),
        ({"stall": "body"}, "no answer came within 0.2 seconds"),
        ({"length": 100_000, "body": b"RDX"}, "broke off|cut short"),
        ({"body": b"<html>Log in</html>"}, "SHA-256"),
        ({"body": b""}, "SHA-256"),
    ],
)
def test_failed_download_says_why_and_leaves_nothing(fault, reason, server, cache, monkeypatch):
    if "stall" in fault:
        monkeypatch.setattr(download, "TIMEOUT_SECONDS", 0.2)
    vars(server).update(fault)
    with pytest.raises(DatasetError, match=f"mirror/Rock_wrens.rda.*({reason}).*PYMARKED_DATA "):
        load_dataset("wrens")
    assert not cache.exists()


def test_offline_needs_the_cache(server, cache, wrens):
    load_dataset("wrens")
    server.shutdown()
    server.server_close()
    assert_frame_equal(load_dataset("wrens"), wrens)
    (cache / "Rock_wrens.rda").unlink()
    with pytest.raises(DatasetError, match=r"connection failed.*PYMARKED_DATA "):
        load_dataset("wrens")


def test_mirror_must_be_a_web_address(tmp_path, monkeypatch):
    monkeypatch.setenv("PYMARKED_DATA_URL", str(tmp_path))
    with pytest.raises(DatasetError, match=r"not a valid http.*Check PYMARKED_DATA_URL"):
        load_dataset("wrens")


def test_corrupt_cache_is_replaced(cache, rda, wrens):
    cache.mkdir()
    (cache / "Rock_wrens.rda").write_bytes(rda[:20])
    assert_frame_equal(load_dataset("wrens"), wrens)
    assert (cache / "Rock_wrens.rda").read_bytes() == rda


def test_unwritable_cache(cache):
    cache.write_text("a file where the folder should be")
    with pytest.raises(DatasetError, match="Set PYMARKED_CACHE"):
        load_dataset("wrens")


def test_full_disk_leaves_no_partial_file(cache, monkeypatch):
    def fill(descriptor):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("os.fsync", fill)
    with pytest.raises(DatasetError, match="No space left"):
        load_dataset("wrens")
    assert list(cache.iterdir()) == []


def test_parallel_first_uses_share_one_cache(cache, rda):
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(download.fetch, registry.PUBLISHED * 4)) == [rda] * 4
    assert [path.name for path in cache.iterdir()] == ["Rock_wrens.rda"]
