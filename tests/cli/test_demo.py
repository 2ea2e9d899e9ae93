import json
import re
import subprocess
import sys

from websockets.sync.client import connect


def test_the_demo_serves_both_panels_and_ends_with_their_tables(tmp_path):
    command = [sys.executable, "-m", "craft_stream", "demo", "--port", "0"]
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True}
    with subprocess.Popen(command, cwd=tmp_path, **pipes) as demo:
        url = next(line for line in demo.stderr if "panel=ecb" in line).split()[-1]
        with connect(url, proxy=None) as client:
            forecast = next(m for m in map(json.loads, client) if m["type"] == "forecast")
        printed, _ = demo.communicate()
    assert demo.returncode == 0
    assert forecast["symbols"][0] == "EURUSD"
    assert re.search(
        r"(?s)First forecast.*SIMULATED.*SIM-A.*Last forecast.*EURUSD +1\.0939", printed
    )
    assert re.search(r"hedged: 99% VaR limit of [\d,]+ USD over 1 bar: \w+, \d+% used", printed)
    assert list(tmp_path.iterdir()) == []
