"""Watch a portfolio's 99% VaR against a limit, and say so whenever the figure cannot be trusted.

python examples/limit_monitor.py URL LIMIT SYMBOL=QUANTITY...
"""

import sys

from craft_stream import Client

url, limit, *positions = sys.argv[1:]
quantities = {}
for position in positions:
    symbol, _, quantity = position.rpartition("=")
    quantities[symbol] = float(quantity)

with Client(url, portfolios={"desk": {"quantities": quantities, "levels": [0.99]}}) as client:
    for event in client:
        if event.type == "forecast" and (risk := event.portfolios.get("desk")):
            var = risk.var["0.99"][0]
            _, largest = max(zip(risk.contributions["0.99"][0], risk.symbols, strict=True))
            verdict = f"OVER THE LIMIT, most of all from {largest}" if var > float(limit) else "ok"
            note = "" if event.fresh else f" (not current: {event.freshness.source})"
            print(f"{event.seq} {event.time} VaR {var:,.2f} {verdict}{note}", flush=True)
        elif event.type == "status" and event.state != "live":
            print(f"NO CURRENT FIGURE: {event.state} {event.detail}", flush=True)
        elif event.type in ("disconnected", "gap", "error"):
            print(f"NO CURRENT FIGURE: {event}", flush=True)
