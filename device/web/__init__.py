"""The live monitor in a browser, with /healthz and /metrics."""
