"""`Partitions.from_parquet` on tables with a log, and on a store that needs options."""

from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from threading import Thread
from urllib.parse import parse_qs, unquote, urlsplit

import pytest

import polars_mecor as pm
from tests.helpers import PEOPLE, VALIDATION, same

LOGS = {
    "_delta_log/00000000000000000000.json": "Delta.*scan_delta",
    "metadata/00001-9c3f.metadata.json": "Iceberg.*scan_iceberg",
    ".hoodie/hoodie.properties": "Hudi",
}
MODIFIED = "Mon, 01 Jan 2024 00:00:00 GMT"


def write(table, log=None):
    for (half,), rows in PEOPLE.partition_by("half", as_dict=True, include_key=False).items():
        rows.write_parquet(table / "data" / f"half={half}" / "part.parquet", mkdir=True)
    if log:
        (table / log).parent.mkdir()
        (table / log).write_text("{}")


@pytest.fixture
def options(tmp_path):
    """The storage options of a small S3 server, whose one bucket is `tmp_path` and which needs the key `known`."""

    class Store(BaseHTTPRequestHandler):
        def do_GET(self):
            url = urlsplit(self.path)
            file, status, headers = tmp_path / unquote(url.path).removeprefix("/bucket").lstrip("/"), 200, {}
            if "Credential=known/" not in self.headers.get("Authorization", ""):
                status, body = 403, b""
            elif "list-type" in url.query:
                folder = tmp_path / parse_qs(url.query).get("prefix", [""])[0]
                body = "".join(
                    f"<Contents><Key>{each.relative_to(tmp_path).as_posix()}</Key><Size>{each.stat().st_size}</Size>"
                    "<LastModified>2024-01-01T00:00:00Z</LastModified></Contents>"
                    for each in sorted(folder.rglob("*"))
                    if each.is_file()
                )
                body = f"<ListBucketResult>{body}</ListBucketResult>".encode()
            elif not file.is_file():
                status, body = 404, b""
            elif span := self.headers.get("Range"):
                whole, (low, high) = file.read_bytes(), span.removeprefix("bytes=").split("-")
                start = int(low) if low else max(len(whole) - int(high), 0)
                status, body = 206, whole[start : int(high) + 1 if low and high else None]
                headers["Content-Range"] = f"bytes {start}-{start + len(body) - 1}/{len(whole)}"
            else:
                body = file.read_bytes()
            self.send_response(status)
            for name, value in (headers | {"Content-Length": len(body), "Last-Modified": MODIFIED, "ETag": 1}).items():
                self.send_header(name, value)
            self.end_headers()
            self.wfile.write(body if self.command == "GET" else b"")

        do_HEAD = do_GET

        def log_message(self, *_):
            pass

    with ThreadingHTTPServer(("127.0.0.1", 0), Store) as server:
        Thread(target=server.serve_forever, args=[0.01], daemon=True).start()
        yield {
            "aws_endpoint_url": f"http://127.0.0.1:{server.server_port}",
            "aws_allow_http": "true",
            "aws_region": "us-east-1",
            "aws_access_key_id": "known",
            "aws_secret_access_key": "anything",
        }
        server.shutdown()


@pytest.mark.parametrize("log", LOGS)
@pytest.mark.parametrize("folder", ["lake", "lake/table/", "lake/table/data", "lake/table/data/half=a"])
def test_a_table_with_a_log_is_refused(log, folder, options, tmp_path):
    write(tmp_path / "lake" / "table", log)
    for source in (tmp_path / folder, (tmp_path / folder).as_uri(), f"s3://bucket/{folder}"):
        with pytest.raises(pm.MecorError, match=LOGS[log]):
            pm.Partitions.from_parquet(source, storage_options=options)


def test_a_pattern_is_refused(options, tmp_path):
    write(tmp_path / "table", "_delta_log/0.json")
    for source in (tmp_path / "table/**/*.parquet", "s3://bucket/table/**/*.parquet"):
        with pytest.raises(pm.MecorError, match="not a pattern.*scan_delta"):
            pm.Partitions.from_parquet(source, storage_options=options)


def test_a_plain_folder_beside_a_table_is_read(options, tmp_path):
    write(tmp_path / "table", "_delta_log/0.json")
    write(tmp_path / "plain", "metadata/notes.json")
    expected = pm.regcal(PEOPLE, "y", [VALIDATION, "half"])
    for source in (tmp_path / "plain/data", "s3://bucket/plain/data", "s3://bucket/plain/data/"):
        parts = pm.Partitions.from_parquet(source, storage_options=options)
        assert len(parts.frames) == 2
        same(pm.regcal(parts, "y", [VALIDATION, "half"]), expected)
    one = pm.Partitions.from_parquet("s3://bucket/plain/data/half=a/part.parquet", storage_options=options)
    same(pm.regcal(one, "y", VALIDATION), pm.regcal(PEOPLE.filter(half="a"), "y", VALIDATION))
    with pytest.raises(pm.MecorError, match="Check storage_options"):
        pm.Partitions.from_parquet("s3://bucket/plain", storage_options=options | {"aws_access_key_id": "other"})
