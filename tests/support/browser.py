"""Headless Chromium from PATH, kept off the network."""

import os
import shutil
from contextlib import asynccontextmanager

import pytest
from playwright.async_api import async_playwright

QUIET = [
    "--disable-gpu",
    "--disable-quic",
    "--no-first-run",
    "--disable-background-networking",
    "--disable-component-update",
    "--disable-sync",
    "--no-proxy-server",
    "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1",
]


def required(*names):
    """The first of these programs on PATH. CI must have one; elsewhere the test is skipped."""
    found = next(filter(None, map(shutil.which, names)), None)
    if not found:
        give_up = pytest.fail if os.environ.get("CI") == "true" else pytest.skip
        give_up(f"{names[0]} is not on PATH")
    return found


@asynccontextmanager
async def browser_page(width=1440, height=900, scale=1):
    """``page.faults`` collects script errors and refusals by the content security policy."""
    chromium = required("chromium", "chromium-browser", "google-chrome")
    async with async_playwright() as playwright:
        browser = await playwright.chromium.launch(executable_path=chromium, args=QUIET)
        size = {"width": width, "height": height}
        page = await browser.new_page(viewport=size, device_scale_factor=scale)
        page.set_default_timeout(60_000)
        page.faults = []
        page.on("pageerror", lambda error: page.faults.append(error.stack))
        page.on("console", lambda line: "Policy" in line.text and page.faults.append(line.text))
        try:
            yield page
        finally:
            await browser.close()
