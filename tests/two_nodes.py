"""Two Ray nodes, each in a network namespace of its own, joined by a virtual cable and to nothing else."""

import os
import secrets
import shutil
import subprocess
import sys

from processes import until

HERE, THERE = "10.77.0.1", "10.77.0.2"
#: Runs a command as the first process of new namespaces, so that all it starts ends with it.
ISOLATED = ["unshare", "--map-root-user", "--net", "--pid", "--fork", "--kill-child", "--mount-proc"]
_RAY = """
import ray._private.node, ray.scripts.scripts
ray._private.node.Node.start_api_server = lambda *_, **__: None  # it would ask cloud metadata addresses where it runs
ray.scripts.scripts.main()
"""
_QUIET = {"RAY_USAGE_STATS_ENABLED": "0", "RAY_worker_niceness": "0", "RAY_memory_monitor_refresh_ms": "0"}


def can_be_made():
    cable = ["ip", "link", "add", "near", "type", "veth", "peer", "name", "far"]
    return all(map(shutil.which, ("unshare", "nsenter", "ip"))) and not subprocess.run([*ISOLATED, *cable]).returncode


def start(processes, folder):
    """Call it under ISOLATED. Gives the cluster's address; its first node is in the caller's namespace."""
    os.environ |= {"RAY_AUTH_MODE": "token", "RAY_AUTH_TOKEN": secrets.token_hex()}  # for the caller's children too
    far = processes.start("unshare", "--net", "sh", "-c", "echo made; exec sleep infinity")
    until(lambda: far.out)
    there = ["nsenter", "--target", str(far.popen.pid), "--net"]
    subprocess.run(f"ip link add near type veth peer name far netns {far.popen.pid}".split(), check=True)
    for prefix, end, address in (([], "near", HERE), (there, "far", THERE)):
        for command in (f"address add {address}/24 dev {end}", f"link set {end} up", "link set lo up"):
            subprocess.run([*prefix, "ip", *command.split()], check=True)
    node = sys.executable, "-c", _RAY, "start", "--block", "--num-cpus=1", f"--object-store-memory={100 * 2**20}"
    for prefix, flags in (
        ([], ["--head", "--include-dashboard=false", f"--node-ip-address={HERE}", f"--temp-dir={folder}"]),
        (there, [f"--address={HERE}:6379", f"--node-ip-address={THERE}"]),
    ):
        ray = processes.start(*prefix, *node, *flags, env=_QUIET | {"PYTHONUNBUFFERED": "1"})
        until(lambda ray=ray: "Ray runtime started" in ray.out + ray.err, lambda ray=ray: ray.out + ray.err)
    return f"{HERE}:6379"
