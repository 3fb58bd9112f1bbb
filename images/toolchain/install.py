"""Installs one toolchain from conda-forge, inside a sandbox. src/environment/toolchains/install.ts gives the request."""

import asyncio
import json
import os
import re
import sys
from datetime import datetime
from itertools import product
from pathlib import Path

from rattler import Gateway, Subdir, VirtualPackage, install, solve
from rattler.exceptions import SolverError

request = json.loads(sys.argv[1])
prefix = Path(request["prefix"])
name = request["package"]
gateway = Gateway()
conflicts = []
last_days = [datetime.fromisoformat(request["lastDay"] + "T23:59:59+00:00"), None] if "lastDay" in request else [None]


async def first_solution(alternatives):
    """The packages for the first list of specs that can be met here, or None."""
    for specs, last_day in product(alternatives, last_days):
        try:
            return await solve(
                ["conda-forge"],
                specs,
                gateway=gateway,
                virtual_packages=VirtualPackage.detect(),
                exclude_newer=last_day,
                add_pip_as_python_dependency=True,
            )
        except SolverError as error:
            conflicts.append(error)
    return None


def remove_programs_of_libraries():
    """Libraries bring programs such as openssl and tput, which would hide the image's own."""
    for file in prefix.glob("conda-meta/*.json"):
        record = json.loads(file.read_text())
        if record["name"] not in (name, "pip"):
            for path in record["files"]:
                if path.startswith("bin/"):
                    (prefix / path).unlink(missing_ok=True)


async def main():
    records = await first_solution([f"{name} {version}", *request["needs"]] for version in request["versions"])
    if records is None:
        if request.get("isEnvironment"):
            sys.exit(f"conda-forge cannot meet these packages together ({Subdir.current()}):\n{conflicts[-1]}"[:2000])
        sys.exit(f"conda-forge has no such version of {name} that runs in this image ({Subdir.current()}).")
    version = next(record.version for record in records if record.name.normalized == name)
    for extra in request["extras"]:
        found = await first_solution([[f"{extra} =={version}"]]) or []
        if not found:
            print(f"{request['mark']} missing {extra}")
        records += [record for record in found if record.name.normalized == extra]

    wanted = {record.name.normalized: record for record in records}
    kept = [record for package, record in wanted.items() if not re.search(request["leftOut"], package)]
    await install(kept, prefix, show_progress=False, execute_link_scripts=False)
    if not request.get("isEnvironment"):
        remove_programs_of_libraries()
    print(f"{request['mark']} version {version}", flush=True)
    # The library's threads can crash the interpreter while it shuts down.
    os._exit(0)


asyncio.run(main())
