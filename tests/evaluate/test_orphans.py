import os
import signal
import socket
import subprocess
import sys
from contextlib import suppress

import pytest

pytestmark = pytest.mark.slow

SWEEP = """import socket, sys, time, evshare
port = int(sys.argv[1])
def slow(env):
    with socket.create_connection(("127.0.0.1", port)):
        time.sleep(120)
evshare.compare("paper", [slow], [3, 7], jobs=2, scheduler=sys.argv[2] or None)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs process groups")
@pytest.mark.parametrize("scheduler", ["", "local"])
def test_workers_end_with_a_killed_caller(scheduler):
    if scheduler:
        pytest.importorskip("distributed", reason="needs the cluster extra")
    with socket.create_server(("127.0.0.1", 0)) as server:
        server.settimeout(90)
        command = [sys.executable, "-c", SWEEP, str(server.getsockname()[1]), scheduler]
        caller = subprocess.Popen(command, start_new_session=True, stderr=subprocess.DEVNULL)
        try:
            with server.accept()[0] as worker:
                caller.kill()
                worker.settimeout(30)
                assert worker.recv(1) == b""  # the system closes the socket of a process that has ended
        finally:
            with suppress(ProcessLookupError):
                os.killpg(caller.pid, signal.SIGKILL)
            caller.wait()
