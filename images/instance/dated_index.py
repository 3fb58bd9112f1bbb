"""Serves a Python package index on loopback as it was on one day, for any version of pip. Prints its address.

Later files are marked as yanked. pip then passes them over, unless a requirement pins that very version.
"""

import json
import os
import sys
from html import escape
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from urllib.error import HTTPError
from urllib.parse import urljoin
from urllib.request import Request, urlopen

JSON_PAGE = "application/vnd.pypi.simple.v1+json"
day, index = sys.argv[1], sys.argv[2].rstrip("/")


def is_later(file):
    return (file.get("upload-time") or "")[:10] > day


def link(file, page, is_hidden):
    address = urljoin(page, file["url"])
    if "sha256" in file["hashes"]:
        address += "#sha256=" + file["hashes"]["sha256"]
    attributes = {"href": address}
    if file.get("requires-python"):
        attributes["data-requires-python"] = file["requires-python"]
    if is_hidden or file.get("yanked"):
        attributes["data-yanked"] = f"uploaded after {day}" if is_hidden else ""
    written = " ".join(f'{name}="{escape(value)}"' for name, value in attributes.items())
    return f"<a {written}>{escape(file['filename'])}</a>"


class Handler(BaseHTTPRequestHandler):
    def do_GET(self):
        page = index + self.path
        try:
            with urlopen(Request(page, headers={"Accept": f"{JSON_PAGE}, text/html;q=0.1"}), timeout=60) as reply:
                if reply.headers.get_content_type() != JSON_PAGE:
                    # Only the JSON form of an index has dates.
                    return self.answer(302, "", Location=page)
                page, files = reply.url, json.load(reply)["files"]
        except OSError as error:
            # pip tries again after a 503.
            return self.answer(error.code if isinstance(error, HTTPError) else 503, "")
        # A project that did not exist on that day can only have been asked for by the recipe.
        existed = not all(map(is_later, files))
        links = [link(file, page, existed and is_later(file)) for file in files]
        self.answer(200, "\n".join(["<!DOCTYPE html>", *links]))

    def answer(self, status, body, **headers):
        self.send_response(status)
        for name, value in {"Content-Type": "text/html; charset=utf-8", **headers}.items():
            self.send_header(name, value)
        self.end_headers()
        self.wfile.write(body.encode())


server = ThreadingHTTPServer(("127.0.0.1", 0), Handler)
print(f"http://127.0.0.1:{server.server_port}", flush=True)
# The caller waits for the output to end, and the server ends with the container.
if os.fork() == 0:
    for descriptor in (0, 1, 2):
        os.dup2(os.open(os.devnull, os.O_RDWR), descriptor)
    server.serve_forever()
